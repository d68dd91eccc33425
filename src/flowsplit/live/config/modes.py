"""The three modes. What differs between them in nftables is in apply/table/tracking.py, and in the
judging of traffic in decide/health/cross_prober.py."""

from abc import ABC, abstractmethod
from typing import ClassVar

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.linux.values import Device
from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import ConnectionPolicy
from flowsplit.policies.connections.flowlet import RoutedFlowlet
from flowsplit.policies.registry import make_policy, make_table_policy
from flowsplit.policies.selectors import Flowlet

_DIRECTIONS = {"inbound": ("received",), "outbound": ("sent",), "tighter": ("received", "sent")}


class Mode(ABC):
    pins: ClassVar[bool]  # a connection keeps the path that it started on, and is answered by it
    watched: ClassVar[tuple[str, ...]]  # directions in which load follows from the choice of path
    unused_keys: ClassVar[tuple[str, ...]] = ()  # of the config
    shows_pins: ClassVar[bool] = False  # a policy is told that moving a bin moves no flow

    def default_policy(self, fields: str) -> str:
        return "steady"

    def key_fields(self, fields: str) -> str:
        """What is hashed, if the config says `fields`."""
        return fields

    def carried(self, path_rates: Floats) -> Floats | None:
        """What a policy is told that each path carried. None means the sum of its bins."""
        return path_rates

    @abstractmethod
    def directions(self, balance: str) -> tuple[str, ...]:
        """The traffic that is balanced: "received", "sent" or the tighter of both."""

    @abstractmethod
    def make_policy(self, spec: str) -> Policy:
        """The policy, if a router in this mode can run it."""

    @abstractmethod
    def drops_replies(self, device: Device) -> bool:
        """Whether this interface's reverse path filter would drop replies."""

    @abstractmethod
    def filter_setting(self, interface: str) -> str:
        """The sysctl that lets replies through a strict reverse path filter."""


class RoutedMode(Mode):
    """Each packet is steered by itself, and the far end chooses the way back."""

    pins = False
    watched = ("sent",)
    unused_keys = ("balance", "masquerade", "sticky", "relay")

    def directions(self, balance: str) -> tuple[str, ...]:
        return _DIRECTIONS["outbound"]

    def make_policy(self, spec: str) -> Policy:
        policy = make_policy(spec)
        return RoutedFlowlet(policy) if isinstance(policy, Flowlet) else _runnable(policy, spec)

    def drops_replies(self, device: Device) -> bool:
        return device.strict_filter

    def filter_setting(self, interface: str) -> str:
        return f"net/ipv4/conf/{interface}/rp_filter=2"


class NatMode(Mode):
    """Each path is another provider, so only new connections can be steered."""

    pins = True
    watched = ("sent", "received")
    shows_pins = True

    def default_policy(self, fields: str) -> str:
        """`quickest`, unless hashing by address asks to keep hosts together, as only bins can."""
        return "steady" if fields in ("addresses", "source") else "quickest"

    def directions(self, balance: str) -> tuple[str, ...]:
        return _DIRECTIONS[balance]

    def make_policy(self, spec: str) -> Policy:
        policy = make_policy(spec)
        if isinstance(policy, Flowlet):
            fix = "Choose quickest, or routed mode."
            raise InputError("flowlet moves running flows, which NAT would break", fix=fix)
        return _runnable(policy, spec)

    def drops_replies(self, device: Device) -> bool:
        return device.strict_filter and not device.filter_by_mark

    def filter_setting(self, interface: str) -> str:
        """The setting for all interfaces, since one's own is lost whenever PPP dials again."""
        return "net.ipv4.conf.all.src_valid_mark=1"


class HostsMode(NatMode):
    """As `nat`, but all of a host's connections take one path."""

    unused_keys = ("fields", "sticky", "relay")
    shows_pins = False

    def default_policy(self, fields: str) -> str:
        return "steady"

    def key_fields(self, fields: str) -> str:
        return "source"

    def carried(self, path_rates: Floats) -> Floats | None:
        """None: a host counts where it is assigned, since its old connections will end."""
        return None

    def make_policy(self, spec: str) -> Policy:
        super().make_policy(spec)
        return make_table_policy(spec, "and hosts mode moves whole hosts")


MODES: dict[str, Mode] = {"routed": RoutedMode(), "nat": NatMode(), "hosts": HostsMode()}


def _runnable(policy: object, spec: str) -> Policy:
    if isinstance(policy, ConnectionPolicy):
        return policy
    return make_table_policy(spec, "and a router only reports counters")
