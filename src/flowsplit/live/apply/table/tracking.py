"""The rules that depend on the mode: with connections pinned to their paths, or without."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

from flowsplit.live.apply.table.syntax import (
    IP,
    LATE,
    Chains,
    Declarations,
    any_of,
    counters,
    has_mark,
    has_pin,
    hook,
    names,
    set_mark,
    sets,
    words,
)
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, PlannedPath

ENDED_FOR = 5  # seconds for which the LAN's side of an ended connection is answered with a reset

_RAW = -300  # the priority that comes before conntrack


class Tracking(ABC):
    undecided: ClassVar[str]  # a packet that has yet to be given a path
    outward: ClassVar[str]  # a packet that goes the way of its flow's first
    opening: ClassVar[str]  # one that may ask for a first answer, or be it
    attempt_protocols: ClassVar[tuple[str, ...]]  # in which attempts can be told from answers
    _key: ClassVar[str]  # whose addresses are hashed
    _ports: ClassVar[str]

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def addresses(self, version: int) -> str:
        ip = words(self._key, IP[version])
        return f"{ip} saddr" if self.plan.key_fields == "source" else f"{ip} saddr . {ip} daddr"

    def by_hash(self, bins: int, rule: str, versions: Sequence[int] = VERSIONS) -> Iterator[str]:
        """`rule` for each kind of packet, with `{}` standing for its bin as `Hasher` finds it."""
        fields = self.plan.key_fields
        tail = f"mod {bins} seed {self.plan.seed}"
        for version in versions:
            start = f"meta nfproto ipv{version}"
            ends = self.addresses(version)
            if fields.endswith("tuple"):
                key = f"{ends} . {'meta l4proto . ' if fields == '5-tuple' else ''}{self._ports}"
                ported = words("meta l4proto { tcp, udp }", self._unfragmented(version))
                yield words(start, ported, rule.format(f"jhash {key} {tail}"))
            yield words(start, rule.format(f"jhash {ends} {tail}"))

    def declarations(self) -> Declarations:
        return {}

    def fixed_chains(self) -> Chains:
        return {}

    def changing_chains(self, exits: Sequence[str]) -> Chains:
        """Chains that change with `exits`, which are the interfaces that lead to the internet."""
        return {}

    def decided(self) -> list[str]:
        """Rules for a packet whose connection has, or had, a path already."""
        return []

    def too_old(self) -> list[str]:
        """Rules that leave alone those of the router's own packets that only seem to be new."""
        return []

    @abstractmethod
    def late_marks(self, from_lan: list[str], from_router: list[str]) -> Chains:
        """Chains that put our mark back if another's chain has wiped it, as Tailscale's does."""

    def arriving_on_shared(self, path: PlannedPath) -> list[str]:
        """Rules for a path that shares its interface."""
        return []

    def on_arrival(self, path: PlannedPath) -> list[str]:
        return []

    def on_leaving(self, path: PlannedPath) -> list[str]:
        return []

    def leaving_elsewhere(self) -> list[str]:
        """Rules for a packet that leaves by no path."""
        return []

    def count_deliveries(self, path: PlannedPath) -> list[str]:
        return []

    def count_refusals(self, path: PlannedPath) -> list[str]:
        return []

    @abstractmethod
    def host(self, version: int, outward: bool) -> tuple[str, str]:
        """A condition, and the LAN host that a packet which meets it is counted for."""

    @abstractmethod
    def possible_paths(self, path: PlannedPath) -> Sequence[PlannedPath]:
        """The paths that later packets may take, of a flow whose first took `path`."""

    @abstractmethod
    def to_guard(self, first: str, later: str) -> list[str]:
        """Rules that send a packet to be checked against refusals: in the chain `first`, or in
        `later` if its connection has passed that check for this path before."""

    def _unfragmented(self, version: int) -> str:
        return ""


class _Unpinned(Tracking):
    """Each packet is steered by itself, without conntrack."""

    undecided = ""
    outward = ""
    opening = "tcp flags syn"
    attempt_protocols = ("tcp",)
    _key = ""
    _ports = "th sport . th dport"

    def late_marks(self, from_lan: list[str], from_router: list[str]) -> Chains:
        outside = names(["lo", *(path.interface for path in self.plan.paths)])
        forwarded = [f"meta mark 0 iifname != {outside} {rule}" for rule in from_lan]
        return _late_chains(forwarded, ["meta mark != 0 return", *from_router])

    def host(self, version: int, outward: bool) -> tuple[str, str]:
        return "", f"{IP[version]} {'saddr' if outward else 'daddr'}"

    def possible_paths(self, path: PlannedPath) -> Sequence[PlannedPath]:
        return self.plan.paths

    def to_guard(self, first: str, later: str) -> list[str]:
        return [f"goto {first}"]

    def _unfragmented(self, version: int) -> str:
        return "ip frag-off & 0x3fff == 0" if version == 4 else "exthdr frag missing"


class _Pinned(Tracking):
    """A connection's first packet is steered, and its conntrack mark then holds it to that path.
    Conntrack also puts fragments together, and knows a reply's original addresses."""

    undecided = "ct status ! confirmed"
    outward = "ct direction original"
    opening = "ct status ! assured"
    attempt_protocols = ("tcp", "udp")
    _key = "ct original"
    _ports = "ct original proto-src . ct original proto-dst"

    def declarations(self) -> Declarations:
        ended = {
            f"ended{v}": f"type ipv{v}_addr . inet_service . ipv{v}_addr . inet_service;"
            f" flags timeout; timeout {ENDED_FOR}s"
            for v in VERSIONS
        }
        return counters(["strays"]) | sets(strays_pass="type nf_proto; flags timeout", **ended)

    def fixed_chains(self) -> Chains:
        paths = self.plan.paths
        outside = names(path.interface for path in paths)
        return {
            # A translated connection's packet that is leaving by another path, as it does if our
            # routing rules are gone for a moment. Masquerading would end the connection, so lose
            # the packet.
            "stray": [
                f"ct direction original ct status snat iifname != {outside}"
                " meta nfproto != @strays_pass counter name strays drop"
            ],
            **{f"unpinned_{p.slot}": [f"{self._pin(p)} return", "goto stray"] for p in paths},
            # See resets.py.
            "ended": [
                f"{IP[v]} saddr . tcp sport . {IP[v]} daddr . tcp dport @ended{v}"
                " tcp flags & (syn | rst) == 0 reject with tcp reset"
                for v in VERSIONS
            ],
        }

    def changing_chains(self, exits: Sequence[str]) -> Chains:
        ours = f"meta mark {self.plan.mask:#x} meta l4proto tcp"
        prompts = [f"{ours} oifname {names(exits)} drop", f"{ours} notrack"]
        return {"reset_prompts": [hook("filter", "output", _RAW), *prompts]}

    def decided(self) -> list[str]:
        return [self._restore(), "meta l4proto tcp jump ended"]

    def too_old(self) -> list[str]:
        """A rule that spares connections, such as the owner's SSH, from before any was tracked."""
        return ["tcp flags & (syn | ack) != syn return"]

    def late_marks(self, from_lan: list[str], from_router: list[str]) -> Chains:
        forwarded = f"{has_mark(self.plan, 0)} {self._restore()}"
        return _late_chains([forwarded], [f"meta mark 0 {self._restore()}"])

    def arriving_on_shared(self, path: PlannedPath) -> list[str]:
        pinned = has_pin(self.plan, path.mark)
        return [f'iifname "{path.interface}" {pinned} goto arrived_{path.slot}']

    def on_arrival(self, path: PlannedPath) -> list[str]:
        # The mark lets a strict rp_filter consult this path's table.
        return [self._pin(path), set_mark(self.plan, path.mark)]

    def on_leaving(self, path: PlannedPath) -> list[str]:
        return [f"ct mark & {self.plan.mask:#x} != {path.mark:#x} jump unpinned_{path.slot}"]

    def leaving_elsewhere(self) -> list[str]:
        return [f"ct direction original ct mark & {self.plan.mask:#x} != 0 goto stray"]

    def count_deliveries(self, path: PlannedPath) -> list[str]:
        return [
            f"meta nfproto ipv{v} ct status assured counter name delivered{v}_{path.slot}"
            for v in VERSIONS
        ]

    def count_refusals(self, path: PlannedPath) -> list[str]:
        refusal = "ct direction reply tcp flags rst"
        return [
            f"meta nfproto ipv{v} {refusal} counter name answered_tcp{v}_{path.slot}"
            for v in VERSIONS
        ]

    def host(self, version: int, outward: bool) -> tuple[str, str]:
        direction = "original" if outward else "reply"
        return (
            f"meta nfproto ipv{version} ct direction {direction}",
            f"ct original {IP[version]} saddr",
        )

    def possible_paths(self, path: PlannedPath) -> Sequence[PlannedPath]:
        return [path]

    def to_guard(self, first: str, later: str) -> list[str]:
        passed = [
            f'oifname "{path.interface}" {has_pin(self.plan, path.mark)} ct status confirmed'
            f" {self.outward} goto {later}"
            for path in self.plan.paths
            if later != first
        ]
        return [
            *passed,
            f"{self.outward} goto {first}",
            # Such a packet has no direction, and would be sent as it is.
            f"ct state invalid,untracked goto {first}",
        ]

    def _pin(self, path: PlannedPath) -> str:
        return f"{has_pin(self.plan, 0)} ct mark set ct mark | {path.mark:#x}"

    def _restore(self) -> str:
        verdicts = any_of(f"{path.mark:#x}: goto mark_{path.slot}" for path in self.plan.paths)
        return f"ct mark & {self.plan.mask:#x} vmap {verdicts}"


def tracking(plan: Plan) -> Tracking:
    return _Pinned(plan) if plan.mode.pins else _Unpinned(plan)


def _late_chains(forwarded: list[str], own: list[str]) -> Chains:
    return {
        "prerouting_late": [hook("filter", "prerouting", LATE), *forwarded],
        "output_late": [hook("route", "output", LATE), *own],
    }
