"""Which `[[rule]]` a flow is under. Packets are matched by apply/table/matching.py, in the kernel;
everything else asks here."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from flowsplit.linux.values import Endpoints
from flowsplit.live.config.domains import lineage
from flowsplit.live.config.rules import position


class Matchable(Protocol):
    """A rule of the config, or of a saved state."""

    @property
    def conditions(self) -> Mapping[str, Sequence[Any]]: ...

    @property
    def versions(self) -> tuple[int, ...]: ...


class FlowFacts(NamedTuple):
    """What is known of a flow. None means that it is not known."""

    protocol: int
    ends: Endpoints
    interface: str | None = None
    dscp: int | None = None
    domain: str | None = None
    # Without the domain: whether the destination is among those of the rule with a given index.
    is_in_domains: Callable[[int], bool] | None = None


class Candidate(NamedTuple):
    """A rule that nothing known speaks against."""

    number: int  # from zero
    unknown: list[str]  # its keys that the facts do not settle


def candidates(rules: Sequence[Matchable], flow: FlowFacts) -> Iterator[Candidate]:
    """The rules that the flow may be under, in order, up to the first that it surely matches."""
    numbers = {
        "source": position(flow.ends.source),
        "destination": position(flow.ends.destination),
        "protocol": flow.protocol,
        "source_port": flow.ends.source_port,
        "port": flow.ends.port,
        "dscp": flow.dscp,
    }
    values: dict[str, Any] = {key: (n, n) for key, n in numbers.items() if n is not None}
    names = {"interface": flow.interface, "domain": flow.domain}
    values |= {key: name for key, name in names.items() if name is not None}

    def verdict(number: int, key: str) -> bool | None:
        if key in values:
            return _covers(key, rules[number].conditions[key], values[key])
        return flow.is_in_domains(number) if key == "domain" and flow.is_in_domains else None

    for number, rule in enumerate(rules):
        if flow.ends.source.version not in rule.versions:
            continue
        if any(verdict(number, key) is False for key in rule.conditions):
            continue
        unknown = sorted(key for key in rule.conditions if verdict(number, key) is None)
        yield Candidate(number, unknown)
        if not unknown:
            return


def shadowed(rules: Sequence[Matchable]) -> Iterator[tuple[int, int]]:
    """The index of each rule whose traffic an earlier rule takes entirely, and that one's."""
    conditions = [rule.conditions for rule in rules]
    for later, own in enumerate(conditions):
        for earlier in range(later):
            for key, wider in conditions[earlier].items():
                if key not in own or not all(_covers(key, wider, value) for value in own[key]):
                    break
            else:
                yield later, earlier
                break


def _covers(key: str, wider: Sequence[Any], value: Any) -> bool:
    """Whether one value of this key, a name or a span, lies within the `wider` values."""
    if key == "domain":
        return any(parent in wider for parent in lineage(value))
    if key == "interface":
        return value in wider
    reached = value[0]
    for first, last in wider if len(wider) == 1 else sorted(wider):
        if first <= reached <= last:
            reached = last + 1
    return bool(reached > value[1])
