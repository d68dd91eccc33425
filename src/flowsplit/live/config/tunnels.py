"""The names, marks and routing tables of a router's tunnels.

They take the upper half of the slots, which no path of a bond is likely to reach.
"""

import zlib
from dataclasses import dataclass
from functools import cached_property

from flowsplit.live.config.model import DEFAULT_NAME
from flowsplit.live.config.numbering import MAX_LIVE_PATHS, KernelConfig
from flowsplit.live.config.plan import Plan, table_name
from flowsplit.relay.tunnels import NUMBERS, TWIN

TUNNEL_PROTOCOL = 179  # tags the tunnels' routes and rules, as PROTOCOL does the paths'
TUNNEL_BINS = 64  # few flows are in tunnels at once, and each bin is read twice a second

# A tunnelled connection's mark is this slot, with any of three bits.
_PINNED = 32
_TWICE = 1  # it is a call
_HEARD = 2  # an answer has passed the owner's firewall
_PASSED = 4  # and so has a packet from the LAN
_TRAITS = _TWICE | _HEARD | _PASSED
_TWIN_OUTSIDE = 47  # marks the twin's own packets, which have yet to be given a tunnel
_ROUTED = 48  # and the tunnel's number: the mark that routes a packet into it


def device_prefix(instance: str) -> str:
    """With which the names of an instance's tunnels start."""
    return "fstun" if instance == DEFAULT_NAME else f"fs{zlib.crc32(instance.encode()):08x}t"


def tunnel_table(instance: str) -> str:
    return f"{table_name(instance)}-tunnels"


def tunnel_pin(kernel: KernelConfig) -> tuple[int, int]:
    """The mark of every tunnelled connection, and the mask within which it has that."""
    return _PINNED * kernel.mark_step, kernel.mark_mask & ~(_TRAITS * kernel.mark_step)


@dataclass(frozen=True)
class TunnelNumbers:
    plan: Plan

    @property
    def fit(self) -> bool:
        """Whether the marks have room for them."""
        has_slots = self.plan.config.kernel.slots == MAX_LIVE_PATHS
        return has_slots and all(path.slot < _PINNED for path in self.plan.paths)

    @cached_property
    def paths(self) -> dict[int, int]:
        """For each tunnel, by its number, the index of its path."""
        paths: dict[int, int] = {}
        for index, path in enumerate(self.plan.paths):
            if not path.shared:
                paths.setdefault(NUMBERS[(path.slot - 1) % len(NUMBERS)], index)
        return paths

    @property
    def devices(self) -> str:
        """All their interfaces, as nftables names them."""
        return f'"{device_prefix(self.plan.config.name)}*"'

    def device(self, tunnel: int) -> str:
        return f"{device_prefix(self.plan.config.name)}{tunnel % TWIN}"

    def route_mark(self, tunnel: int) -> int:
        return self._mark(_ROUTED + tunnel % TWIN)

    def table(self, tunnel: int) -> int:
        return self.plan.config.kernel.tables[_ROUTED + tunnel % TWIN - 1]

    def outer_mark(self, tunnel: int) -> int:
        """The mark of the packets that a tunnel itself sends."""
        if tunnel == TWIN:
            return self._mark(_TWIN_OUTSIDE)
        return self.plan.paths[self.paths[tunnel]].mark

    @property
    def pin(self) -> int:
        return self._mark(_PINNED)

    @property
    def twice(self) -> int:
        return self._mark(_TWICE)

    @property
    def heard(self) -> int:
        return self._mark(_HEARD)

    @property
    def passed(self) -> int:
        return self._mark(_PASSED)

    @property
    def pin_mask(self) -> int:
        """The bits in which every tunnelled connection's mark is `pin`."""
        return tunnel_pin(self.plan.config.kernel)[1]

    @property
    def is_pinned(self) -> str:
        """Matches a tunnelled connection's packets."""
        return f"ct mark & {self.pin_mask:#x} == {self.pin:#x}"

    def _mark(self, slot: int) -> int:
        return slot * self.plan.config.kernel.mark_step
