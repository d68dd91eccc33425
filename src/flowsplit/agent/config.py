"""The agent's config file."""

import base64
import binascii
from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    StrictBool,
    StrictInt,
    field_validator,
    model_validator,
)

from flowsplit.agent.decide.values import AgentSettings
from flowsplit.core.errors import InputError, within
from flowsplit.core.specs import configure, split_spec
from flowsplit.core.units import parse_rate, parse_time
from flowsplit.inputs.text import read_text
from flowsplit.inputs.tomlfile import ConfigSection, read_toml
from flowsplit.linux.values import MAIN_PRIORITY, RESERVED_TABLES, MarkField
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.service.webserver import MetricsSettings

ROUTE_PROTOCOL = 178  # tags the agent's routes and rules; the balancer's have 177

_LEAST_KEY = 16  # bytes: 128 bits cannot be guessed
_LONGEST_KEY_FILE = 4096  # bytes; anything longer is the wrong file
_MAKE_KEY = "Make one with `head -c 32 /dev/urandom | base64`, and copy it to every router."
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
    capacity: Annotated[float, BeforeValidator(parse_rate)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        within("capacity in bit/s", self.capacity, 1e3, 1e15)
        return self


class AgentNumbers(ConfigSection):
    """Numbers that no other program may use. The defaults are clear of Tailscale's, wg-quick's,
    mwan3's and Kubernetes'."""

    mark_mask: StrictInt = 0xFF000000
    priority: StrictInt = 20010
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
        key=_read_key(path.parent / config.key_file),
        port=config.port,
        capacities={link.interface: link.capacity for link in config.link},
        watch_only=config.watch_only,
    )
    return config, settings


def _read_key(path: Path) -> bytes:
    if not path.exists():
        raise InputError("there is no such key file", file=path, fix=_MAKE_KEY)
    try:
        key = base64.b64decode("".join(read_text(path, _LONGEST_KEY_FILE).split()), validate=True)
    except InputError:
        raise
    except (binascii.Error, ValueError):
        raise InputError("the key is not in base64", file=path, fix=_MAKE_KEY) from None
    if len(key) < _LEAST_KEY:
        cause = f"the key has {len(key)} bytes, and needs at least {_LEAST_KEY}"
        raise InputError(cause, file=path, fix=_MAKE_KEY)
    return key
