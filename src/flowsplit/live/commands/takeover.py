"""What a start or a reload takes over: the paths' marks, and the seed."""

import hashlib
import socket
from contextlib import suppress
from pathlib import Path

import numpy as np

from flowsplit.core.arrays import Ints
from flowsplit.core.errors import InputError
from flowsplit.live.config.model import Config
from flowsplit.live.config.plan import Plan, make_plan
from flowsplit.live.decide.steering.bins import try_policy
from flowsplit.live.saved.state import State


def plan_after(config: Config, earlier: State | Plan | None) -> Plan:
    """The plan for `config` that keeps the `earlier` marks and seed."""
    if earlier is None:
        return make_plan(config, {}, machine_seed())
    settings = earlier.config if isinstance(earlier, Plan) else earlier
    if (settings.name, settings.kernel) != (config.name, config.kernel):
        fix = "Stop the daemon and run `flowsplit run --remove` first."
        raise InputError("name and [kernel] cannot change while installed", fix=fix)
    before = {path.name for path in earlier.paths}
    after = {path.label for path in config.path}
    renamed = {path.interface: path.label for path in config.path if path.label not in before}
    slots = {
        path.name if path.name in after else renamed.pop(path.interface, path.name): path.slot
        for path in earlier.paths
    }
    return make_plan(config, slots, earlier.seed)


def checked_plan(config: Config, earlier: State | Plan | None) -> Plan:
    """As `plan_after`, but refuses a config that could not run on any machine."""
    plan = plan_after(config, earlier)
    try_policy(plan)
    if relay := config.relay:
        from flowsplit.relay.keys import Identity, tls_context  # which loads the TLS library

        try:
            own = Identity(relay.certificate, relay.key)
            tls_context(own, [relay.relay_certificate], server=False)
        except InputError as error:
            raise error.at(place="key relay") from None
    return plan


def machine_seed() -> int:
    """A lasting seed that differs from the next router's, since equal ones polarise traffic."""
    digest = hashlib.sha256(b"flowsplit" + socket.gethostname().encode())
    with suppress(OSError):
        digest.update(str(Path("/proc/self/ns/net").readlink()).encode())
        digest.update(Path("/etc/machine-id").read_bytes())
    return int.from_bytes(digest.digest()[:4])


def slots_of(earlier: State) -> Ints:
    """The slot of each bin's path in a saved state, for when the kernel has lost its table."""
    return np.array([path.slot for path in earlier.paths])[earlier.table]
