"""The host's config file."""

from ipaddress import IPv4Address
from typing import Annotated, Literal, Self

from pydantic import Field, StrictInt, field_validator, model_validator

from flowsplit.core.errors import InputError, within
from flowsplit.core.limits import MAX_SEED
from flowsplit.inputs.tomlfile import ConfigSection
from flowsplit.linux.values import MAIN_PRIORITY, RESERVED_TABLES, MarkField
from flowsplit.policies.base import Policy
from flowsplit.policies.published.hosts import Greedy
from flowsplit.policies.registry import make_table_policy
from flowsplit.service.values import Interface, Networks, OneOrMore, address_validator
from flowsplit.service.webserver import MetricsSettings

HOST_PROTOCOL = 179  # tags the routes and rules; the balancer's have 177, and the agent's 178
MAX_BORDERS = 15  # as many as four bits of a mark can name

_Border = Annotated[IPv4Address, address_validator(IPv4Address, "10.0.9.1, in IPv4")]
_Cost = Annotated[float, Field(ge=0, le=1e9)]


def host_policy(spec: str) -> Policy:
    policy = make_table_policy(spec, "and a host only chooses its border")
    if isinstance(policy, Greedy):
        raise InputError("greedy needs every host's rate, which no host knows", fix="Use hybrid.")
    return policy


class HostNumbers(ConfigSection):
    """Numbers that no other program may use."""

    mark_mask: StrictInt = 0x00F00000  # clear of the balancer's, and of the marks that VPNs set
    priority: StrictInt = MAIN_PRIORITY - 1  # it only amends the main table, so all others go first
    first_table: StrictInt = 7500

    @model_validator(mode="after")
    def _check(self) -> Self:
        MarkField(self.mark_mask).check(example=0x00F00000)
        within("priority", self.priority, 1, MAIN_PRIORITY - 1)
        within("first_table", self.first_table, RESERVED_TABLES.stop, 2**31)
        return self

    @property
    def slots(self) -> range:
        """The numbers that borders may have, each with its mark and its table."""
        return range(1, min(MarkField(self.mark_mask).largest, MAX_BORDERS) + 1)

    def mark(self, slot: int) -> int:
        return slot * MarkField(self.mark_mask).step

    def table(self, slot: int) -> int:
        return self.first_table + slot - 1


class HostConfig(MetricsSettings):
    version: Literal[1]
    key_file: str
    policy: str = "hybrid"
    borders: Annotated[tuple[_Border, ...], OneOrMore, Field(max_length=MAX_BORDERS)] = ()
    costs: dict[_Border, _Cost] = Field(default_factory=dict)
    lan: Annotated[tuple[Interface, ...], OneOrMore] | None = None  # None: see `HostDecider`
    exclude: Networks = ()
    seed: Annotated[StrictInt, Field(ge=0, le=MAX_SEED)] | None = None
    kernel: HostNumbers = HostNumbers()

    @field_validator("policy")
    @classmethod
    def _check_policy(cls, spec: str) -> str:
        host_policy(spec)
        return spec

    @field_validator("borders")
    @classmethod
    def _check_borders(cls, borders: tuple[IPv4Address, ...]) -> tuple[IPv4Address, ...]:
        for address in borders:
            if address.is_multicast or address.is_unspecified or address.is_loopback:
                raise InputError(f"{address} is not a router", fix="Give a unicast address.")
        return borders
