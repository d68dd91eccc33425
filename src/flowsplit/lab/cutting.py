"""What becomes of a call when its path dies, with a relay and without."""

import tempfile
import time

from flowsplit.lab.measuring import router_config
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.programs import comes_true
from flowsplit.lab.relay import LabRelay
from flowsplit.lab.result import CutCall, LabSettings
from flowsplit.lab.shaping import lose
from flowsplit.lab.site import LabSite
from flowsplit.lab.traffic.call import LabCall
from flowsplit.linux.system import KernelError

_BEFORE = 1.0  # seconds of the call before the cut
_AFTER = 4.0  # and after: twice what a router takes to notice
_PATIENCE = 20.0  # seconds for the call to begin, on a busy machine


def cut_a_call(settings: LabSettings, *, with_relay: bool) -> CutCall:
    """The path dies silently. It is the one that carries the most of the call."""
    with Sandbox() as sandbox, tempfile.TemporaryFile() as log:
        site = LabSite(sandbox, len(settings.lines), False, [line.delay for line in settings.lines])
        config = router_config(settings, "quickest")
        relay = LabRelay(sandbox, site, log) if with_relay else None
        if relay:
            config += relay.pair()
            relay.start()
        site.start_daemon(site.write_config(config), log)
        if relay:
            relay.wait_for_bond()
        with LabCall(site) as call:
            if not comes_true(lambda: bool(call.addresses), _PATIENCE, 0.01):
                raise KernelError("the lab's call did not begin")
            before = site.router.interface_bytes()
            time.sleep(_BEFORE)
            after = site.router.interface_bytes()
            path = max(site.paths, key=lambda n: after[f"wan{n}"][1] - before[f"wan{n}"][1])
            lose(site, path, 1)
            cut = time.monotonic()
            time.sleep(_AFTER)
            return CutCall(with_relay, call.longest_silence(cut), len(set(call.addresses)))
