"""What either engine finds in the traffic."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flowsplit.compare.directions import Site
from flowsplit.compare.outcome import SplitOutcome
from flowsplit.compare.replay.engine import TopFlow
from flowsplit.compare.verdicts import Direction


@dataclass(frozen=True)
class ComparedTraffic:
    name: str
    format: str
    synthetic: bool
    packets: int  # IP packets used; zero if the input does not count them
    bytes: int  # on the wire
    flows: int  # each direction counts as one
    seconds: float  # in intervals that had traffic, and no more than from its start to its end
    skipped: int = 0  # frames or records that were not used
    skipped_by_reason: Mapping[str, int] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)  # a flow table's headers, by field
    records: bool = False  # flow records rather than packets


@dataclass(frozen=True)
class TrafficFindings:
    input: ComparedTraffic
    outcomes: dict[str, SplitOutcome]
    directions: tuple[Direction, ...]
    span: float  # seconds from the start of the traffic to its end
    site: Site | None = None
    floor: float | None = None
    oversize_flows: int = 0
    top_flows: tuple[TopFlow, ...] = ()
    warnings: tuple[str, ...] = ()
