"""`flowsplit host`: run the daemon, have it reload, or take away what it installed."""

import logging
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.core.jit import interpreted
from flowsplit.host.apply.kernel import remove_host
from flowsplit.host.daemon import HostDaemon, read_host_setup
from flowsplit.host.status.state import HOST_INSTANCE
from flowsplit.linux.system import missing_capabilities, require_linux
from flowsplit.service.instance import discard
from flowsplit.service.service import Service

log = logging.getLogger("flowsplit")


def run_host(config: str | Path, *, remove: bool = False, reload: bool = False) -> None:
    """Choose this machine's border router until SIGINT or SIGTERM. SIGHUP reloads.

    `remove` takes away all that a stopped daemon installed, even if `config` has gone. `reload` has
    the running daemon read its file again, and raises its error if it refuses.
    """
    require_linux("flowsplit host")
    if reload and remove:
        raise InputError("--reload stands alone", fix="Give one.")
    if reload:
        HOST_INSTANCE.order("reload")
        return
    file = Path(config).absolute()
    setup = None if remove else read_host_setup(file)
    if "CAP_NET_ADMIN" in missing_capabilities():
        fix = "Run as root, or with the systemd unit."
        raise InputError("the host's daemon needs the capability CAP_NET_ADMIN", fix=fix)
    if setup:
        with Service(HOST_INSTANCE) as service, interpreted():
            HostDaemon(service, file, setup).run()
        return
    with HOST_INSTANCE.lock():
        remove_host()
        discard(HOST_INSTANCE.state_file, HOST_INSTANCE.event_file)
    log.info("Removed the host's table, routes and rules.")
