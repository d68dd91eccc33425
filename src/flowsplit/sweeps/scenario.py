"""The scenario file: which engine, its fixed settings, the grid, and how precise to be."""

from collections.abc import Iterator
from typing import Any, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from flowsplit.core.errors import InputError, known_name
from flowsplit.sweeps.engines import ENGINES

VERSION = 1
MAX_REPLICATIONS = 1000  # which make the error a thirtieth of one run's


class Replications(BaseModel, extra="forbid", strict=True):
    """When to stop repeating a cell: once each interval is within either precision."""

    min: int = Field(3, ge=1, le=MAX_REPLICATIONS)
    max: int = Field(30, ge=1, le=MAX_REPLICATIONS)
    confidence: float = Field(0.95, ge=0.5, lt=1)
    relative: float = Field(0.05, ge=0, le=1)  # a fraction of the mean
    absolute: float = Field(0.0, ge=0)  # in the measure's own unit

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        """Let a default give way to what was written, and refuse a `min` above `max`."""
        written = self.model_fields_set
        if "absolute" in written and "relative" not in written:
            self.relative = 0.0
        if self.min > self.max and {"min", "max"} <= written:
            raise InputError(f"min is {self.min}, above max", fix="Lower min, or raise max.")
        if self.min > self.max:
            self.min = self.max = self.min if "min" in written else self.max
        return self


class Scenario(BaseModel, extra="forbid", strict=True):
    version: int
    title: str = ""
    engine: str
    measures: list[str] = Field(default_factory=list)  # shown, and held to the precision
    settings: dict[str, Any] = Field(default_factory=dict)
    grid: dict[str, Any] = Field(default_factory=dict)
    replications: Replications = Field(default_factory=lambda: Replications.model_validate({}))

    @model_validator(mode="before")
    @classmethod
    def _readable(cls, data: dict[str, Any]) -> dict[str, Any]:
        """Refuse another version first, since its keys would only mislead."""
        if data.get("version") != VERSION:
            newer = isinstance(data.get("version"), int) and data["version"] > VERSION
            raise InputError(
                f"this is not a scenario of version {VERSION}",
                fix="Upgrade flowsplit." if newer else f"Start the file with: version = {VERSION}",
            )
        return data

    @field_validator("engine")
    @classmethod
    def _known(cls, name: str) -> str:
        return known_name("engine", name.strip(), ENGINES)

    @field_validator("grid")
    @classmethod
    def _flat(cls, grid: dict[str, Any]) -> dict[str, list[Any]]:
        """The grid with dotted keys, since TOML reads `model.erlangs` as a table in a table."""
        axes = {}
        for key, values in _leaves(grid, ""):
            if not isinstance(values, list) or not values:
                fix = "List its values in [brackets], or move one value to [settings]."
                raise InputError(f"{key} is {values!r}", fix=fix)
            if key in axes or len(set(map(repr, values))) < len(values):
                raise InputError(f"{key} has a value twice", fix="List each once.")
            axes[key] = values
        return axes


def _leaves(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
