"""What a host knows of each border, and whether it can use it."""

import math
from dataclasses import dataclass
from ipaddress import IPv4Address

from flowsplit.host.decide.values import HostSurvey
from flowsplit.service.announcements import BEAT, BorderAnnouncement, LineState

SILENCE = 4 * BEAT  # after which a border is given no new connection
ASK_AFTER = 2.4 * BEAT  # Wi-Fi loses broadcasts, but repeats a query and its answer
# Seconds of silence after which its calls and tunnels start again. A daemon that was only killed
# is back by then, and its kernel has carried them meanwhile.
GONE_AFTER = 10.0


@dataclass
class Border:
    address: IPv4Address
    slot: int
    latest: BorderAnnouncement | None = None
    heard: float = -math.inf
    asked: float = -math.inf
    notified: float = -math.inf
    tunnel_proved: float = -math.inf
    mac: bytes = bytes(6)
    link: str = ""  # the interface that it shares with this machine, if any
    aliases: tuple[str, ...] = ()  # macvlans on that link, as keepalived's `use_vmac` makes
    is_self: bool = False
    cost: float = 0.0
    state: str = "silent"  # as the last event said
    reason: str = ""
    usable: bool = False
    ended: bool = True  # its datagrams, since it last worked

    def locate(self, survey: HostSurvey) -> None:
        """Find its link. Of two interfaces on its LAN, the default route's is taken."""
        exits = {hop.interface for hop in survey.defaults}
        devices = sorted(survey.devices.values(), key=lambda device: device.name not in exits)
        self.is_self = any(self.address in device.usable_addresses(4) for device in devices)
        links = (
            device.name
            for device in devices
            if device.up and not device.point_to_point
            for entry in device.addresses
            if entry.usable and self.address in entry.network
        )
        self.link = next(links, "")
        lans = [entry.network for d in devices if d.name == self.link for entry in d.addresses]
        self.aliases = tuple(
            device.name
            for device in devices
            if device.kind == "macvlan" and device.name != self.link
            if any(address in lan for address in device.usable_addresses(4) for lan in lans)
        )

    @property
    def is_far(self) -> bool:
        return not (self.link or self.is_self)

    def condition(self, now: float) -> tuple[str, str]:
        """Its state, and the reason for it."""
        if not self.latest:
            return "silent", "it has not been heard"
        if now - self.heard >= SILENCE:
            return "silent", f"nothing was heard for {SILENCE:g} s"
        if self.is_far and now - self.tunnel_proved >= SILENCE:
            return "unreachable", "it is not on a link, and no tunnel to it answers"
        return self.latest.state.name.lower(), "so it announces"

    def is_gone(self, now: float) -> bool:
        """Whether nothing passes it. One that drained before it fell silent was only stopped."""
        state = self.latest.state if self.latest else LineState.DRAINED
        is_lost = now - self.heard >= GONE_AFTER and state != LineState.DRAINED
        return state == LineState.DOWN or is_lost
