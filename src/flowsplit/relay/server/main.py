"""`flowsplit relay`: pair a router, or serve those that are paired."""

import asyncio
import base64
import logging
import os
import resource
import signal
import socket
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.linux import mptcp
from flowsplit.linux.process import allow_many_files
from flowsplit.linux.routes import interface_towards
from flowsplit.linux.system import KernelError, require_linux
from flowsplit.linux.systemd import Supervisor
from flowsplit.relay.carrier import Carrier
from flowsplit.relay.frames import Destination, Hello
from flowsplit.relay.keys import tls_context
from flowsplit.relay.reach import OFF_LIMITS, is_among, spellings
from flowsplit.relay.server.config import RelayConfig, pair_router, read_relay
from flowsplit.relay.server.router import ServedRouter

log = logging.getLogger("flowsplit")

_MOST_HANDSHAKES = 512  # at once
_HANDSHAKE_PATIENCE = 5.0  # seconds: two round trips, each of which may be lost once
_OTHER_FILES = 32  # listeners, the control socket, and a few handshakes and calls
_BACKLOG = 4096  # Linux's own limit, unless somaxconn is raised
_OUT_OF_FILES_PAUSE = 0.1  # seconds; accepting again at once would only spin


def run_relay(
    config: str | Path, *, init: str | None = None, prepare: bool = False, dry_run: bool = False
) -> str:
    """Be the far end of routers' bonded paths, as the TOML file `config` says, until SIGTERM or
    SIGINT. Call it from the main thread. SIGHUP reloads the file.

    With `init`, this machine's public address, it only pairs one more router, and returns the table
    to append to that router's config. With `prepare` it only makes the MPTCP settings that a relay
    without privileges cannot. With `dry_run` it only checks the file, and returns whom it would
    serve.
    """
    require_linux("flowsplit relay")
    if sum((init is not None, prepare, dry_run)) > 1:
        raise InputError("--init, --prepare and --dry-run each stand alone", fix="Give one.")
    if init is not None:
        return pair_router(Path(config), init)
    if prepare:
        mptcp.write_settings(mptcp.BOND_SETTINGS)
        mptcp.load_bbr()
        return ""
    relay = _Relay(Path(config))
    if dry_run:
        return f"would serve on port {relay.config.port}: {relay.names()}\n"
    allow_many_files()
    with ExitStack() as undo:
        _adjust_mptcp(undo)
        asyncio.run(relay.serve(undo.enter_context(_listen(relay.config))))
    return ""


def may_reach(config: RelayConfig, destination: Destination) -> bool:
    if is_among(destination.address, config.allow):
        return True
    return not any(
        is_among(address, OFF_LIMITS)
        or address == config.address  # which a cloud's NAT may hold for this machine
        or interface_towards(address) == "lo"
        for address in spellings(destination.address)
    )


class _Relay:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._routers: dict[bytes, ServedRouter] = {}  # by certificate
        self._strangers: dict[asyncio.Task[None], object] = {}  # and where each is from
        self._instance = int.from_bytes(os.urandom(8))
        self._load()
        self._place = (self.config.address.version, self.config.port)  # where it listens

    async def serve(self, listener: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        stop = asyncio.Event()
        loop.add_signal_handler(signal.SIGHUP, self._reload)
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stop.set)
        accepting = asyncio.create_task(self._accept(listener))
        supervisor = Supervisor()
        supervisor.ready()
        log.info(f"serving on port {self.config.port}: {self.names()}")
        while not (stop.is_set() or accepting.done()):
            supervisor.alive(time.monotonic())
            for router in self._routers.values():
                router.tend()
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), 1)
        if not accepting.cancel():
            accepting.result()

    def names(self) -> str:
        return ", ".join(router.name for router in self._routers.values()) or "no router"

    def _load(self) -> None:
        config, identity = read_relay(self._file)
        try:
            context = tls_context(identity, [r.certificate for r in config.router], server=True)
        except InputError as error:
            raise error.at(self._file) from None
        self.config = config
        self.hello = Hello(self._instance, config.allow)
        self._context = context
        names = {base64.b64decode(router.certificate): router.name for router in config.router}
        for certificate in self._routers.keys() - names.keys():
            self._routers.pop(certificate).dismiss()
        for certificate, name in names.items():
            self._routers.setdefault(certificate, ServedRouter(name, self)).name = name

    def _reload(self) -> None:
        try:
            self._load()
        except InputError as error:
            log.error(f"not reloaded, so the old config still runs: {error}")
            return
        log.info(f"reloaded: {self.names()}")
        if self._place != (self.config.address.version, self.config.port):
            log.warning("warning: another port or IP version needs a restart")

    def files_used(self) -> float:
        """The part of this process's files that its carriers may need, at two each."""
        carriers = sum(len(router.carriers) for router in self._routers.values())
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        return (2 * carriers + _OTHER_FILES) / limit

    def may_reach(self, destination: Destination) -> bool:
        return may_reach(self.config, destination)

    async def _accept(self, listener: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                connected, sender = await loop.sock_accept(listener)
            except OSError:
                await asyncio.sleep(_OUT_OF_FILES_PAUSE)
                continue
            self._make_room()
            task = asyncio.create_task(self._admit(connected))
            # Whoever has one IPv6 address has the whole /64.
            self._strangers[task] = Destination.of(sender).address.packed[:8]
            await asyncio.sleep(0)

    def _make_room(self) -> None:
        """The address with the most handshakes under way loses its oldest. A router's are over in
        a round trip or two, so those of idle strangers go first."""
        if len(self._strangers) >= _MOST_HANDSHAKES:
            ((crowd, _),) = Counter(self._strangers.values()).most_common(1)
            oldest = next(task for task, origin in self._strangers.items() if origin == crowd)
            del self._strangers[oldest]
            oldest.cancel()

    async def _admit(self, connected: socket.socket) -> None:
        task = asyncio.current_task()
        assert task
        try:
            with (
                suppress(OSError),
                connected,
                closing(Carrier(connected, self._context)) as carrier,
            ):
                async with asyncio.timeout(_HANDSHAKE_PATIENCE):
                    router = self._routers.get(await carrier.shake_hands())
                self._strangers.pop(task, None)
                if router and router.fullness < 1:
                    router.carriers.add(task)
                    task.add_done_callback(router.carriers.discard)
                    await router.serve(carrier)
        finally:
            self._strangers.pop(task, None)


def _listen(config: RelayConfig) -> socket.socket:
    listener = mptcp.mptcp_socket(config.address.version)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("", config.port))
        listener.listen(_BACKLOG)
    except OSError as error:
        listener.close()
        cause = f"cannot listen on port {config.port}: {error.strerror}"
        raise InputError(cause, fix="Choose another port.") from None
    return listener


def _adjust_mptcp(undo: ExitStack) -> None:
    try:
        before = mptcp.read_settings()
        mptcp.write_settings(mptcp.BOND_SETTINGS)
    except KernelError as error:
        log.warning(
            f"warning: {error}. A bond may then have only three paths, and stall for seconds when"
            " one dies. Run `sudo flowsplit relay CONFIG --prepare` first, as the unit does."
        )
    else:
        undo.callback(mptcp.write_settings, before)
