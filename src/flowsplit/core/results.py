"""What every command's result can do: become JSON, and become a data frame."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

from flowsplit.core.specs import load

if TYPE_CHECKING:
    import polars as pl

SCHEMA = 1

# `field(metadata=PLOT_ONLY)` keeps bulky series out of the JSON, which has them as `charts`.
PLOT_ONLY = {"json": False}

# `field(metadata=INLINE)` puts a dataclass's fields beside its owner's in the JSON.
INLINE = {"inline": True}

# Long work calls this now and then with the fraction that is done.
Progress: TypeAlias = Callable[[float], None]


def no_progress(done: float) -> None:
    """The `Progress` of a caller that does not care."""


def part_of(progress: Progress, start: float, width: float) -> Progress:
    """The progress of one stage of some larger work."""
    return lambda done: progress(start + width * done)


def one_of(progress: Progress, number: int, count: int) -> Progress:
    """The progress of stage `number`, from zero, of `count` equal ones."""
    return part_of(progress, number / count, 1 / count)


class Result:
    """Base of the frozen dataclasses that commands return."""

    # The field that holds one dataclass per row of `to_frame`, such as "policies".
    ROWS: ClassVar[str]

    # The module in `report` whose page has this result's charts, if it has any. It is loaded by
    # name, like a registry's entries, so that the JSON and the report cannot differ.
    _REPORT: ClassVar[str] = ""

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        document = {"schema": SCHEMA, **plain(self)}
        if self._REPORT:
            from flowsplit.core.charts import Chart  # which needs NumPy, as `--help` must not

            sections = load(f"flowsplit.report.{self._REPORT}:page")(self).sections
            document["charts"] = plain([part for part in sections if isinstance(part, Chart)])
        return document

    def to_rows(self) -> list[dict[str, Any]]:
        """One flat dictionary per policy, scheme or figure; lists and mappings are left out."""
        return [
            {key: value for key, value in plain(row).items() if not isinstance(value, list | dict)}
            for row in getattr(self, self.ROWS)
        ]

    def to_frame(self) -> "pl.DataFrame":
        """`to_rows` as a Polars data frame."""
        import polars as pl

        return pl.DataFrame(self.to_rows(), infer_schema_length=None)


def plain(value: Any) -> Any:
    """`value` in JSON's types. Infinities and NaN, which JSON lacks, become None."""
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if dataclasses.is_dataclass(value):
        document: dict[str, Any] = {}
        for field in dataclasses.fields(value):
            if field.metadata != PLOT_ONLY:
                item = plain(getattr(value, field.name))
                document |= item if field.metadata == INLINE else {field.name: item}
        return document
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
