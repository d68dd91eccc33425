"""The running relay: it admits the paired routers' carriers, and reports on them."""

import asyncio
import base64
import logging
import os
import resource
import socket
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from flowsplit.linux import mptcp
from flowsplit.linux.process import process_identity
from flowsplit.linux.system import KernelError, is_network_admin
from flowsplit.relay.carrier import Carrier
from flowsplit.relay.frames import Destination, Hello, tunnel_offer
from flowsplit.relay.server.config import LoadedRelay, may_reach, read_relay
from flowsplit.relay.server.router import Refusal, ServedRouter
from flowsplit.relay.server.state import STATE_FORMAT, RelayStatus, relay_exposition
from flowsplit.relay.server.tunnels import prepare_tunnels, working_tunnels
from flowsplit.service.service import Service
from flowsplit.service.warnings import DaemonWarning

log = logging.getLogger("flowsplit")

_MOST_HANDSHAKES = 512  # at once
_HANDSHAKE_PATIENCE = 5.0  # seconds: two round trips, each of which may be lost once
_OTHER_FILES = 32  # listeners, the control socket, and a few handshakes and calls
_OUT_OF_FILES_PAUSE = 0.1  # seconds; accepting again at once would only spin
_TEND_EVERY = 1.0  # seconds


@dataclass(frozen=True)
class NeedsRestart(DaemonWarning):
    code = "needs-restart"
    text = "another port or IP version needs a restart"


@dataclass(frozen=True)
class NotPrepared(DaemonWarning):
    code = "not-prepared"
    text = (
        "MPTCP lacks its settings, so a bond may have only three paths, and stall for seconds when"
        " one dies. Run `sudo flowsplit relay CONFIG --prepare`, as the unit does"
    )


@dataclass(frozen=True)
class NoTunnels(DaemonWarning):
    code = "no-tunnels"
    text = "routers get no tunnels: {trouble}"

    trouble: str


class RelayDaemon:
    def __init__(self, service: Service, file: Path, loaded: LoadedRelay) -> None:
        self._service = service
        self._file = file
        self._process = process_identity(os.getpid())
        self._instance = int.from_bytes(os.urandom(8))
        self._place = (loaded.config.address.version, loaded.config.port)  # where it listens
        self._routers: dict[bytes, ServedRouter] = {}  # by certificate
        self._connected: set[str] = set()  # their names, as the events last had it
        self._handshakes: dict[asyncio.Task[None], object] = {}  # and where each is from
        self._turned_away = 0
        self._tunnel_trouble = ""
        self._adopt(loaded)
        self._status = self._snapshot()
        service.on_reload(lambda: read_and_prepare(file), self._reload)
        service.on_scrape(lambda: relay_exposition(self._status))

    async def serve(self, listener: socket.socket) -> None:
        service = self._service
        woken = asyncio.Event()
        asyncio.get_running_loop().add_reader(service.wakeup, woken.set)
        accepting = asyncio.create_task(self._accept(listener))
        log.info(f"serving on port {self._place[1]}: {self._loaded.config.names}")
        while not (service.stopping or accepting.done()):
            for router in self._routers.values():
                router.tend()
            self._offer_tunnels()
            self._publish()
            with suppress(TimeoutError):
                await asyncio.wait_for(woken.wait(), _TEND_EVERY)
            service.attend()
            woken.clear()
        if not accepting.cancel():
            accepting.result()

    def files_used(self) -> float:
        """The part of this process's files that its carriers may need, at two each."""
        carriers = sum(len(router.carriers) for router in self._routers.values())
        return (2 * carriers + _OTHER_FILES) / resource.getrlimit(resource.RLIMIT_NOFILE)[0]

    def may_reach(self, destination: Destination) -> bool:
        return may_reach(self._loaded.config, destination)

    def _reload(self, loaded: LoadedRelay) -> None:
        self._adopt(loaded)
        log.info(f"reloaded: {loaded.config.names}")

    def _adopt(self, loaded: LoadedRelay) -> None:
        config = loaded.config
        self._loaded = loaded
        self.hello = Hello(self._instance, config.allow)
        self._service.web.follow(config)
        names = {base64.b64decode(router.certificate): router.name for router in config.router}
        for certificate in self._routers.keys() - names.keys():
            self._routers.pop(certificate).dismiss()
        for certificate, name in names.items():
            self._routers.setdefault(certificate, ServedRouter(name, self)).name = name

    def _offer_tunnels(self) -> None:
        """Follow what root has prepared, which it may do at any time."""
        config = self._loaded.config
        prepared = working_tunnels(config, self._place[1])
        self._tunnel_trouble = prepared.trouble(config) if config.tunnels else ""
        for paired in config.router:
            router = self._routers[base64.b64decode(paired.certificate)]
            router.tunnels = tunnel_offer(*prepared.offer(config, paired.certificate))

    def _publish(self) -> None:
        service = self._service
        service.warn(self._warnings())
        self._status = self._snapshot()
        connected = {router.name for router in self._status.routers if router.paths}
        for name in sorted(connected - self._connected):
            service.events.add(name, "up", "it has connected")
        for name in sorted(self._connected - connected):
            service.events.add(name, "down", "it is connected by no path")
        self._connected = connected
        service.publish(STATE_FORMAT.dump_json(self._status), f"{len(connected)} routers connected")

    def _warnings(self) -> Iterator[DaemonWarning]:
        config = self._loaded.config
        if self._place != (config.address.version, config.port):
            yield NeedsRestart()
        if self._tunnel_trouble:
            yield NoTunnels(self._tunnel_trouble)
        with suppress(KernelError, OSError):
            if not mptcp.read_settings().items() <= mptcp.BOND_SETTINGS.items():
                yield NotPrepared()

    def _snapshot(self) -> RelayStatus:
        return RelayStatus(
            version=1,
            process=self._process,
            running=True,
            updated=time.time(),
            config_file=str(self._file),
            port=self._place[1],
            routers=tuple(router.status() for router in self._routers.values()),
            strangers=self._turned_away,
            warnings=tuple(map(str, self._service.warnings)),
        )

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
            self._handshakes[task] = Destination.of(sender).address.packed[:8]
            await asyncio.sleep(0)

    def _make_room(self) -> None:
        """The address with the most handshakes under way loses its oldest. A router's are over in
        a round trip or two, so those of idle strangers go first."""
        if len(self._handshakes) >= _MOST_HANDSHAKES:
            ((crowd, _),) = Counter(self._handshakes.values()).most_common(1)
            oldest = next(task for task, origin in self._handshakes.items() if origin == crowd)
            del self._handshakes[oldest]
            oldest.cancel()

    async def _admit(self, connected: socket.socket) -> None:
        task = asyncio.current_task()
        assert task
        router = None
        try:
            with (
                suppress(OSError),
                connected,
                closing(Carrier(connected, self._loaded.context)) as carrier,
            ):
                async with asyncio.timeout(_HANDSHAKE_PATIENCE):
                    router = self._routers.get(await carrier.shake_hands())
                self._handshakes.pop(task, None)
                if router and router.fullness >= 1:
                    router.refused[Refusal.FULL] += 1
                elif router:
                    router.carriers.add(task)
                    task.add_done_callback(router.carriers.discard)
                    await router.serve(carrier)
        finally:
            self._handshakes.pop(task, None)
            if not router:
                self._turned_away += 1


def read_and_prepare(file: Path) -> LoadedRelay:
    """The config, for which a relay that was started by root also sets up the tunnels."""
    loaded = read_relay(file)
    if is_network_admin():
        prepare_tunnels(loaded.config)
    return loaded
