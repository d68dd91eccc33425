"""The page of `flowsplit multihome`."""

from collections import Counter

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.statistics import clearly_below, standard_error
from flowsplit.core.units import counted, show_number, show_percent, show_rate, show_size, show_time
from flowsplit.multihome.result import Assignment, AssignmentOutcome
from flowsplit.report.page import Columns, Page, Section, Table, tabulate

_BASELINE = "table"
_TERMINAL_HOSTS = 5  # so that the output fits on one screen
_HTML_HOSTS = 100  # the rest carry too little to be of interest
_MOST_POINTS = 1000  # about as many as a chart has pixels across
_UNSEEN = 1e-4  # of imbalance: less than the table shows
_TIME = Axis("time (s)")


def page(result: Assignment) -> Page:
    best, *rivals = _leaders(result)
    baseline = next((policy for policy in result.policies if policy.name == _BASELINE), best)
    sections: list[Section] = [
        _policies(result, best),
        _uplinks(result, best),
        _hosts(result, [best], _TERMINAL_HOSTS),
        _over_time(result, "Imbalance", "deviation"),
        _over_time(result, "Hosts reassigned", "reassigned"),
        *([] if baseline is best else [_loads(result, baseline)]),
        _loads(result, best),
        _hosts(result, list(result.policies), _HTML_HOSTS),
    ]
    conclusion = _conclusion(result, best, rivals, baseline)
    return Page("Hosts and paths", _subject(result), conclusion, sections)


def _leaders(result: Assignment) -> list[AssignmentOutcome]:
    """The policies that tie with the most even one, from the one that moves the fewest hosts."""
    least = min(result.policies, key=lambda policy: policy.deviation)

    def ties(policy: AssignmentOutcome) -> bool:
        gaps = policy.history.deviation - least.history.deviation
        error = standard_error(gaps.tolist())
        return not clearly_below(
            least.deviation, least.deviation + gaps.mean(), error=error, noticeable=_UNSEEN
        )

    return sorted(filter(ties, result.policies), key=lambda p: (p.reassigned, p.name != _BASELINE))


def _subject(result: Assignment) -> str:
    source = result.input
    name = source.name.capitalize() if source.synthetic else source.name
    text = (
        f"{name}: {show_size(source.bytes)} inbound to {counted(source.hosts, 'host')} "
        f"over {counted(len(result.paths), 'path')}, in {counted(source.periods, 'period')} "
        f"of {show_time(result.interval)}."
    )
    if result.stale:
        text += f" Path figures arrive {show_time(result.stale)} late."
    if source.skipped:
        text += f" Skipped: {', '.join(f'{n:,} {why}' for why, n in source.skipped.items())}."
    return text


def _conclusion(
    result: Assignment,
    best: AssignmentOutcome,
    rivals: list[AssignmentOutcome],
    baseline: AssignmentOutcome,
) -> list[str]:
    deviation = show_percent(best.deviation, 1)
    if len(result.policies) == 1:
        text = f"Under {best.name} the imbalance is {deviation}."
    elif best.name == _BASELINE:
        text = "No policy does clearly better than leaving the hosts alone, "
        text += f"at an imbalance of {deviation}."
    else:
        lead = "keeps the paths closest to their targets"
        if names := ", ".join(rival.name for rival in rivals):
            lead = f"ties with {names}, and of these moves the fewest hosts"
        text = f"{best.name} {lead}: an imbalance of {deviation}"
        against = f", against {show_percent(baseline.deviation, 1)} without control."
        text += "." if baseline is best else against
    if best.reassigned:
        text += f" It moves {show_percent(best.reassigned, 1)} of the hosts each period."
    if best.cost and baseline.cost and baseline is not best:
        change = best.cost / baseline.cost - 1
        way = "rises" if change >= 0 else "falls"
        text += f" The intradomain cost {way} by {show_percent(abs(change), 0)}."
    return [text, *_cautions(result, best)]


def _cautions(result: Assignment, best: AssignmentOutcome) -> list[str]:
    cautions = []
    busiest = result.hosts[0]
    share = busiest.bytes / result.input.bytes
    if share > max(path.target for path in result.paths):
        cautions.append(
            f"{busiest.address} alone receives {show_percent(share, 0)} of the traffic, more than "
            "any path should carry. Only splitting by flow can mend that: see flowsplit compare."
        )
    if best.max_utilisation and best.max_utilisation > 1:
        cautions.append(
            f"Under {best.name} a path is offered up to {show_percent(best.max_utilisation, 0)} "
            "of its bandwidth. The figures take no account of what it would drop."
        )
    return cautions


def _policies(result: Assignment, best: AssignmentOutcome) -> Table:
    columns: Columns[AssignmentOutcome] = {
        "policy": lambda policy: policy.name,
        "imbalance": lambda policy: show_percent(policy.deviation),
        "hosts moved": lambda policy: show_percent(policy.reassigned),
        "traffic moved": lambda policy: show_percent(policy.traffic_moved),
        "IGP cost": lambda policy: "-" if policy.cost is None else show_number(policy.cost),
        "max use": lambda policy: show_percent(policy.max_utilisation, 0),
    }
    caption = "Imbalance sums |share - target| over the paths; it and the moves are per period."
    if any(policy.name == _BASELINE for policy in result.policies):
        caption += f" {_BASELINE} is the site without control."
    highlight = result.policies.index(best)
    return tabulate("Policies", result.policies, columns, caption, highlight=highlight)


def _uplinks(result: Assignment, best: AssignmentOutcome) -> Table:
    hosts = Counter(best.assignment.values())
    rows = [
        (
            path.name,
            path.node or "-",
            "-" if path.capacity is None else show_rate(path.capacity),
            show_percent(path.target, 1),
            show_percent(share, 1),
            f"{hosts[path.name]:,}",
        )
        for path, share in zip(result.paths, best.shares, strict=True)
    ]
    headers = ("path", "node", "capacity", "target", "share", "hosts at the end")
    return Table(f"Paths under {best.name}", headers, rows, text_columns=2)


def _hosts(result: Assignment, policies: list[AssignmentOutcome], count: int) -> Table:
    rows = [
        (
            host.address,
            host.node or "-",
            *(policy.assignment[host.address] for policy in policies),
            show_size(host.bytes),
        )
        for host in result.hosts[:count]
    ]
    in_full = count > _TERMINAL_HOSTS
    return Table(
        "Final paths under every policy" if in_full else "Final paths of the busiest hosts",
        ("host", "node", *(policy.name for policy in policies), "received"),
        rows,
        f"--json lists all {len(result.hosts):,}." if len(result.hosts) > count else "",
        text_columns=2 + len(policies),
        html_only=in_full,
    )


def _over_time(result: Assignment, title: str, measure: str) -> Chart:
    series = [_series(p.name, result.times, getattr(p.history, measure)) for p in result.policies]
    return Chart(title, _TIME, Axis(f"{title.lower()} in each period", percent=True), series)


def _loads(result: Assignment, policy: AssignmentOutcome) -> Chart:
    series = [
        _series(path.name, result.times, loads / 1e6)
        for path, loads in zip(result.paths, policy.history.loads.T, strict=True)
    ]
    return Chart(f"Load on the paths under {policy.name}", _TIME, Axis("load (Mbit/s)"), series)


def _series(name: str, times: Floats, values: Floats) -> Series:
    """A chart's series, averaged down to as many points as it can show."""
    starts = np.arange(0, len(times), -(-len(times) // _MOST_POINTS))
    counts = np.diff(starts, append=len(times))
    return Series(name, times[starts], np.add.reduceat(values, starts) / counts)
