"""`flowsplit run`: install the balancer and keep it running, try it, print it, or remove it."""

import logging
import math
from contextlib import closing
from pathlib import Path

from flowsplit.core.errors import InputError, within
from flowsplit.core.jit import interpreted
from flowsplit.core.units import parse_time
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.sitetunnel import close_tunnel
from flowsplit.linux.systemd import Supervisor
from flowsplit.live.commands import configs, installation, orders, preflight
from flowsplit.live.commands.installation import Installation
from flowsplit.live.config.files import lasting_file, router_instance
from flowsplit.live.config.model import DEFAULT_NAME, Config, read_config
from flowsplit.live.daemon import Daemon
from flowsplit.service.instance import discard
from flowsplit.service.service import Service

log = logging.getLogger("flowsplit")


def run_router(
    config: str | Path,
    *,
    dry_run: bool = False,
    remove: bool = False,
    trial: float | str | None = None,
    confirm: bool = False,
    guard: bool = False,
    reload: bool = False,
) -> Installation:
    """Balance this router's traffic as the TOML file `config` says, until SIGTERM or SIGINT.

    Call it from the main thread. What was installed stays, and goes on forwarding, after the call
    returns; the next call adopts it, and one with `remove` takes it away. With `dry_run` nothing
    changes, and the result's `script` is what would be done. It raises what a start would.

    With `trial`, all is undone after that time unless a call with `confirm` has come. `guard`
    installs only what must be there before the network is up, and returns. `reload` has the
    running daemon read the file again, as SIGHUP does, and raises its error if it refuses.
    """
    file = Path(config)
    seconds = None if trial is None else parse_time(trial)
    if [dry_run or remove, trial is not None, confirm, guard, reload].count(True) > 1:
        raise InputError("--try, --confirm, --guard and --reload each stand alone", fix="Give one.")
    if seconds is not None:
        within("the trial in seconds", seconds, 1, math.inf)
    if reload:
        return Installation(orders.reload_daemon(file), "", ())
    try:
        with interpreted():
            if dry_run:
                return (installation.preview_removal if remove else installation.preview)(file)
            if confirm:
                return _confirm(file)
            if remove:
                return _remove(file)
            return _guard(file) if guard else _serve(file, seconds)
    except InputError as error:
        raise error.at(config) from None


def _serve(file: Path, trial: float | None) -> Installation:
    source = configs.read_for_boot(file) if Supervisor().present else configs.read_source(file)
    preflight.require_privileges()
    with Service(router_instance(source.config.name)) as service:
        with closing(Daemon(service, source, trial)) as daemon:
            stays = daemon.serve()
        if not stays:
            installation.uninstall(source.config)
    return Installation(source.config.name, "", ())


def _confirm(file: Path) -> Installation:
    name = orders.confirm_trial(file)
    log.info("confirmed")
    return Installation(name, "", ())


def _guard(file: Path) -> Installation:
    source = configs.read_for_boot(file)
    if source.stands_in:
        log.warning(f"warning: {source.stands_in}")
    preflight.require_privileges()
    with router_instance(source.config.name).lock():
        return installation.guard(source.config)


def _remove(file: Path) -> Installation:
    config = _enough_to_remove(file)
    preflight.require_privileges()
    with router_instance(config.name).lock():
        discard(lasting_file(config.name, "configs"))
        if config.announce:
            with Nftables() as nftables:
                close_tunnel(nftables)
        return installation.uninstall(config)


def _enough_to_remove(file: Path) -> Config:
    """The config, or as much of it as removal needs if the file is broken or gone."""
    try:
        return read_config(file)
    except InputError:
        if earlier := configs.last_that_worked(file, ""):
            return earlier.config
        name = orders.name_running(file)
        if not (name or file.exists()):
            raise
        return Config.model_construct(name=name or DEFAULT_NAME, mode="nat", version=1, path=())
