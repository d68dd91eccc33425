"""`flowsplit relay`: pair a router, or serve those that are paired."""

import asyncio
import errno
import os
import socket
from contextlib import ExitStack, suppress
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.linux import mptcp
from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.process import allow_many_files
from flowsplit.linux.system import KernelError, is_network_admin, require_linux
from flowsplit.relay.server.config import RelayConfig, pair_router, read_relay
from flowsplit.relay.server.daemon import RelayDaemon
from flowsplit.relay.server.state import known_relays, new_instance
from flowsplit.relay.server.tunnels import prepare_tunnels, remove_tunnels
from flowsplit.service.instance import Instance
from flowsplit.service.service import Service

_BACKLOG = 4096  # Linux's own limit, unless somaxconn is raised


def run_relay(
    config: str | Path,
    *,
    init: str | None = None,
    prepare: bool = False,
    dry_run: bool = False,
    reload: bool = False,
    remove: bool = False,
) -> str:
    """Be the far end of routers' bonded paths, as the TOML file `config` says, until SIGTERM or
    SIGINT. Call it from the main thread. SIGHUP reloads the file.

    With `init`, this machine's public address, it only pairs one more router, and returns the table
    to append to that router's config. With `prepare` it only sets up what a relay without
    privileges cannot: MPTCP and the tunnels. `remove` takes the tunnels away.
    With `dry_run` it only checks what a start would, and returns whom it
    would serve. With `reload` it has the running relay read the file again, and raises its error.
    """
    require_linux("flowsplit relay")
    if [init is not None, prepare, dry_run, reload, remove].count(True) > 1:
        cause = "--init, --prepare, --dry-run, --reload and --remove each stand alone"
        raise InputError(cause, fix="Give one.")
    file = Path(config)
    if init is not None:
        return pair_router(file, init)
    if dry_run:
        return _check(file)
    if prepare:
        mptcp.write_settings(mptcp.BOND_SETTINGS)
        mptcp.load_bbr()
        prepare_tunnels(read_relay(file).config)
    elif remove:
        if not is_network_admin():
            raise InputError("only root can remove the tunnels", fix="Use sudo.")
        remove_tunnels()
    elif not reload:
        _serve(file)
    elif instance := _running_with(file):
        instance.order("reload")
    else:
        raise InputError("no relay is running with this config", file=file, fix="Start it first.")
    return ""


def _serve(file: Path) -> None:
    loaded = read_relay(file)
    config = loaded.config
    allow_many_files()
    with Service(new_instance(config.port)) as service, ExitStack() as undo:
        with suppress(KernelError):  # the daemon warns of what is left unset
            before = mptcp.read_settings()
            mptcp.write_settings(mptcp.BOND_SETTINGS)
            undo.callback(mptcp.write_settings, before)
        mptcp.load_bbr()
        listener = undo.enter_context(mptcp.mptcp_socket(config.address.version))
        _bind(listener, config)
        listener.listen(_BACKLOG)
        if is_network_admin():  # they stay when it stops, so that a restart interrupts no flow
            prepare_tunnels(config)
        asyncio.run(RelayDaemon(service, file.absolute(), loaded).serve(listener))


def _check(file: Path) -> str:
    config = read_relay(file).config
    version = config.address.version
    if not (mptcp.read_settings().get("enabled") or os.geteuid() == 0):  # root would turn it on
        mptcp.mptcp_socket(version).close()
    # systemd names the running relay to a command that reloads it.
    is_running = "MAINPID" in os.environ or _running_with(file)
    with socket.socket(FAMILIES[version]) as trial:
        _bind(trial, config, may_be_taken=bool(is_running))
    return f"would serve on port {config.port}: {config.names}\n"


def _running_with(file: Path) -> Instance | None:
    for instance, status in known_relays():
        if status.running and Path(status.config_file).resolve() == file.resolve():
            return instance
    return None


def _bind(listener: socket.socket, config: RelayConfig, may_be_taken: bool = False) -> None:
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("", config.port))
    except OSError as error:
        if not (may_be_taken and error.errno == errno.EADDRINUSE):
            cause = f"cannot listen on port {config.port}: {error.strerror}"
            raise InputError(cause, fix="Choose another port.") from None
