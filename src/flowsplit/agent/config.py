"""The agent's config file."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    StrictBool,
    StrictInt,
    field_validator,
    model_validator,
)

from flowsplit.agent.decide.values import AgentSettings
from flowsplit.core.errors import InputError, within
from flowsplit.core.specs import configure, split_spec
from flowsplit.core.units import parse_time
from flowsplit.inputs.tomlfile import ConfigSection, read_toml
from flowsplit.linux.values import MAIN_PRIORITY, RESERVED_TABLES, MarkField
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.service.keys import read_shared_key
from flowsplit.service.values import Rate
from flowsplit.service.webserver import MetricsSettings

ROUTE_PROTOCOL = 178  # tags the agent's routes and rules; the balancer's have 177

_LEAST_INTERVAL = 0.1  # seconds; over less, a slow link carries too few packets to measure
_WAITS_IN_AN_INTERVAL = 4  # at least, unless `wait` is given: the rest is for measuring


def agent_scheme(spec: str) -> DmlbSettings:
    name, options = split_spec(spec)
    if name.lower() != "dmlb":
        raise InputError(f"the scheme is {name!r}", fix="The agent runs only dmlb.")
    options.pop("probes", None)  # it says how `network` measures, and means nothing to a router
    interval = parse_time(options.get("interval", DmlbSettings.interval))
    within("interval", interval, _LEAST_INTERVAL, 3600)
    options.setdefault("wait", str(min(DmlbSettings.wait, interval / _WAITS_IN_AN_INTERVAL)))
    return configure(DmlbSettings, options)


class LinkConfig(ConfigSection):
    interface: str
    capacity: Rate | None = None
    detours: StrictBool = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.capacity is not None:
            within("capacity in bit/s", self.capacity, 1e3, 1e15)
        elif self.detours:
            fix = "Give one, or `detours = false`."
            raise InputError(f"the link {self.interface} has no capacity", fix=fix)
        return self


class AgentNumbers(ConfigSection):
    """Numbers that no other program may use. The defaults are clear of Tailscale's, wg-quick's,
    mwan3's and Kubernetes'."""

    mark_mask: StrictInt = 0xFF000000
    priority: StrictInt = MAIN_PRIORITY - 1  # raised, if need be, to follow the operator's rules
    first_table: StrictInt = 7200

    @model_validator(mode="after")
    def _check(self) -> Self:
        MarkField(self.mark_mask).check(example=0xFF000000)
        within("priority", self.priority, 1, MAIN_PRIORITY - 1)
        within("first_table", self.first_table, RESERVED_TABLES.stop, 2**32 - 1 - self.marks)
        return self

    @property
    def mark_step(self) -> int:
        return MarkField(self.mark_mask).step

    @property
    def marks(self) -> int:
        """One is needed for each neighbour that a detour goes to."""
        return MarkField(self.mark_mask).largest


class AgentConfig(MetricsSettings):
    version: Literal[1]
    key_file: str
    scheme: str = "dmlb"
    watch_only: StrictBool = False
    port: Annotated[StrictInt, Field(ge=1, le=65535)] = 7471
    vtysh: list[str] = Field(default=["vtysh"], min_length=1)
    trust_firewall: StrictBool = False
    ignore_rules: list[StrictInt] = Field(default_factory=list)
    link: list[LinkConfig] = Field(default_factory=list)
    kernel: AgentNumbers = AgentNumbers()

    @field_validator("scheme")
    @classmethod
    def _check_scheme(cls, spec: str) -> str:
        agent_scheme(spec)
        return spec

    @field_validator("link")
    @classmethod
    def _check_links(cls, links: list[LinkConfig]) -> list[LinkConfig]:
        for interface, count in Counter(link.interface for link in links).items():
            if count > 1:
                raise InputError(f"{interface} has {count} [[link]] tables", fix="Keep one.")
        return links


def read_agent_config(path: Path) -> tuple[AgentConfig, AgentSettings]:
    config = read_toml(path, AgentConfig)
    settings = AgentSettings(
        dmlb=agent_scheme(config.scheme),
        key=read_shared_key(path.parent / config.key_file),
        port=config.port,
        capacities={link.interface: link.capacity for link in config.link if link.capacity},
        watch_only=config.watch_only,
        closed_interfaces=frozenset(link.interface for link in config.link if not link.detours),
    )
    return config, settings
