"""Keeps the shaped paths' queues, and the table that leads to them, as they are desired."""

import math
import socket

from flowsplit.linux import devices
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.qdiscs import CAKE, RateLimit
from flowsplit.linux.system import KernelError
from flowsplit.live.apply.table import shaping
from flowsplit.live.config.numbering import MAX_LIVE_PATHS
from flowsplit.live.config.shaping import shaper_devices
from flowsplit.live.decide.desired import DesiredState, ShapedLink
from flowsplit.live.decide.observation import Observation, Survey

_RENEW_EVERY = 1.0  # seconds
_MTU = 1500  # an IFB interface does not hold packets to it


class ShaperSync:
    """Whatever fails, it takes all away again, and the paths go on unshaped."""

    def __init__(self, instance: str) -> None:
        self.in_use = True  # an earlier daemon may have left its interfaces
        self._instance = instance
        self._nft: Nftables | None = None  # the table lasts as long as this is open
        self._limits: dict[int, list[RateLimit]] = {}  # by slot: in, and out
        self._indexes: dict[str, int] = {}  # of our interfaces
        self._installed: object = None
        self._renewed = -math.inf

    @property
    def kinds(self) -> dict[int, str]:
        """The kind of queue that each shaped path has, by slot."""
        return {slot: limits[0].kind for slot, limits in self._limits.items()}

    def sync(self, desired: DesiredState, seen: Observation) -> bool:
        """Returns whether it had to put back what someone has changed."""
        damaged = self._is_damaged(desired, seen)
        try:
            if damaged or not desired.shaping:
                self.remove()
            if desired.shaping:
                self._install(desired)
                self._keep_up(desired, seen.now)
        except (KernelError, OSError):
            self.remove()
            raise
        return damaged

    def close(self) -> None:
        if self._nft:
            self._nft.close()
        self._nft = self._installed = None

    def remove(self) -> None:
        self.close()
        self._limits = {}
        self._prune()
        self.in_use = False

    def _is_damaged(self, desired: DesiredState, seen: Observation) -> bool:
        """Packets that are led to an interface which is gone or down would be lost."""
        if seen.survey and not all(self._is_up(seen.survey, name) for name in self._indexes):
            return True
        if seen.queues is None:
            return False
        slots = self._limits.keys() & {path.link.slot for path in desired.shaping}
        return not all(seen.queues[slot].ours for slot in slots)

    def _is_up(self, survey: Survey, name: str) -> bool:
        device = survey.devices.get(name)
        return bool(device and device.up and device.ifindex == self._indexes[name])

    def _install(self, desired: DesiredState) -> None:
        links = [path.link for path in desired.shaping]
        if self._installed == (desired.plan.config.relay, links):
            return
        if not self._limits:
            self._prune()
        self.in_use = True
        before = self._limits
        self._limits = {k.slot: before.get(k.slot) or self._add_queues(k) for k in links}
        has_cake = all(kind == CAKE for kind in self.kinds.values())
        commands = shaping.installation(desired.plan, links, has_cake)
        if self._nft:
            commands = f"{shaping.removal(self._instance)}\n{commands}"
        self._nft = self._nft or Nftables()
        self._nft.run(commands)
        self._installed = (desired.plan.config.relay, links)
        self._prune()

    def _keep_up(self, desired: DesiredState, now: float) -> None:
        for path in desired.shaping:
            for limit, rate in zip(self._limits[path.link.slot], path.rates, strict=True):
                limit.set(rate, path.link.mtu, path.round_trip)
        if self._nft and now >= self._renewed + _RENEW_EVERY:
            self._nft.run(shaping.renewal(self._instance))
            self._renewed = now

    def _add_queues(self, link: ShapedLink) -> list[RateLimit]:
        limits = []
        names = shaper_devices(self._instance, link.slot)
        for inbound, name in zip((True, False), names, strict=True):
            try:
                devices.add_device(name, "ifb")
            except OSError as error:
                cause = f"cannot make the interface {name}: {error.strerror}"
                raise KernelError(cause, fix="Shaping needs the kernel's module ifb.") from None
            self._indexes[name] = socket.if_nametoindex(name)
            limits.append(RateLimit(self._indexes[name], inbound, link.mtu))
            devices.bring_up(name, _MTU, ())
        return limits

    def _prune(self) -> None:
        """Delete those of our interfaces that no path uses."""
        used = {name for slot in self._limits for name in shaper_devices(self._instance, slot)}
        self._indexes = {name: index for name, index in self._indexes.items() if name in used}
        for name in installed(self._instance):
            if name not in used:
                devices.delete_device(name)


def installed(instance: str) -> list[str]:
    """The names of this instance's shaping interfaces that exist."""
    slots = range(1, MAX_LIVE_PATHS + 1)
    names = {name for slot in slots for name in shaper_devices(instance, slot)}
    found = devices.read_devices()
    return [name for name, device in found.items() if name in names and device.kind == "ifb"]
