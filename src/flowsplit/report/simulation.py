"""The page of `flowsplit simulate`."""

import math
from collections.abc import Callable, Sequence

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.statistics import clearly_below
from flowsplit.core.units import counted, show_number, show_percent, show_rate, show_time
from flowsplit.packetsim.outcome import QUANTILES, TcpOutcome, gap_error
from flowsplit.packetsim.simulation import Simulation
from flowsplit.report.page import Columns, Page, Section, Table, tabulate

# Above this part of the packets reordered, the conclusion names a policy for it.
_MUCH_REORDERING = 0.01

# Goodput cannot exceed what is offered, so it varies far less than waits do. Goodputs this close
# are a tie, however many flows there were.
_TIE = 0.02


def page(result: Simulation) -> Page:
    return Page(
        "What each policy does to TCP",
        _subject(result),
        _conclusion([one for one in result.policies if one.goodput], result.input.synthetic),
        [*_tables(result.policies), _paths(result), *_charts(result)],
    )


def _subject(result: Simulation) -> str:
    name = result.input.name
    tcp = result.tcp
    flows = f"Random flows (sizes {name}, TCP {tcp})"
    if not result.input.synthetic:
        flows = f"The flows of {name} (TCP {tcp})"
    if result.mode == "nat":
        flows += " behind NAT"
    beside = f" beside {show_rate(result.background)} of background" if result.background else ""
    rates = [path.capacity for path in result.paths if path.capacity]
    assumed = " (assumed)" if result.rates_assumed else ""
    measured = f", the first {show_time(result.warmup)} not measured" if result.warmup else ""
    return (
        f"{flows} offer {show_rate(result.offered)}{beside} to "
        f"{counted(len(result.paths), 'path')} of {_span(rates, show_rate)}{assumed} with delays "
        f"of {_span([path.delay for path in result.paths], show_time)}. "
        f"Simulated for {show_time(result.duration)}{measured}, with seed {result.seed}."
    )


def _span(values: Sequence[float], show: Callable[[float], str]) -> str:
    low = show(min(values))
    high = show(max(values))
    return low if low == high else f"{low} to {high}"


def _ties(best: TcpOutcome, other: TcpOutcome, drawn: bool) -> bool:
    """Whether two goodputs tie. Flows that were `drawn` at random may favour one by luck."""
    error = gap_error(best, other) if drawn else 0.0
    return not clearly_below(other.goodput, best.goodput, error=error, tie=_TIE)


def _conclusion(outcomes: Sequence[TcpOutcome], drawn: bool) -> list[str]:
    if not outcomes:
        return ["No split traffic arrived while it was being measured."]
    best = max(outcomes, key=lambda outcome: outcome.goodput)
    level = [o for o in outcomes if _ties(best, o, drawn)]
    if len(level) > 1:
        names = (
            "All"
            if len(level) == len(outcomes)
            else ", ".join(o.name for o in level[:-1]) + f" and {level[-1].name}"
        )
        rates = _span([outcome.goodput for outcome in level], show_rate)
        sentences = [f"{names} deliver {rates}, which in one run of this size is a tie."]
    else:
        lead = "delivers the most," if len(outcomes) > 1 else "delivers"
        sentences = [
            f"{best.name} {lead} {show_rate(best.goodput)}, with a deviation of "
            f"{show_percent(best.deviation)}, {show_percent(best.reordered)} of packets "
            f"reordered and a mean delay of {show_time(best.delay)}."
        ]
    for name, words in (("table", "A fixed table"), ("single", "One path alone")):
        sentences += [
            f"{words} delivers {show_percent(1 - other.goodput / best.goodput, 1)} less."
            for other in outcomes
            if other.name == name and all(other is not outcome for outcome in level)
        ]
    worst = max(outcomes, key=lambda outcome: outcome.reordered)
    if worst is best or worst.reordered < _MUCH_REORDERING:
        return [" ".join(sentences)]
    return [
        " ".join(sentences),
        f"{worst.name} reorders {show_percent(worst.reordered, 1)} of packets: "
        f"{show_percent(worst.spurious_retransmits, 1)} of what it sends is needless "
        f"retransmission, and it delivers {show_rate(worst.goodput)}.",
    ]


def _tables(outcomes: Sequence[TcpOutcome]) -> list[Table]:
    def table(title: str, caption: str, columns: Columns[TcpOutcome], html: bool = False) -> Table:
        return tabulate(
            title, outcomes, {"policy": lambda o: o.name, **columns}, caption, html_only=html
        )

    return [
        table(
            "Balance and order",
            "Deviation is the sum of the paths' share errors over the run; inaccuracy is their "
            "mean in each interval. Out of order includes the gaps that loss leaves.",
            {
                "deviation": lambda o: show_percent(o.deviation),
                "inaccuracy": lambda o: show_percent(o.inaccuracy),
                "out of order": lambda o: show_percent(o.out_of_order),
                "reordered": lambda o: show_percent(o.reordered, 3),
            },
        ),
        table(
            "Goodput and delay",
            "Goodput is in Mbit/s, and lags what is offered while long flows pile up; all "
            "includes the background. Delay and its 99th percentile are one-way, in ms. "
            "Spurious retransmits are a part of all packets sent.",
            {
                "goodput": lambda o: show_number(o.goodput / 1e6),
                "all": lambda o: show_number(o.network_goodput / 1e6),
                "delay": lambda o: show_number(o.delay * 1e3),
                "99%": lambda o: show_number(o.delay_p99 * 1e3),
                "loss": lambda o: show_percent(o.loss),
                "spurious": lambda o: show_percent(o.spurious_retransmits),
            },
        ),
        table(
            "Flow completion",
            "Times are in ms and cover the flows that started after the warm-up and finished.",
            {
                "median": lambda o: show_number(o.completion_median * 1e3),
                "mean": lambda o: show_number(o.completion_mean * 1e3),
                "95%": lambda o: show_number(o.completion_p95 * 1e3),
                "99%": lambda o: show_number(o.completion_p99 * 1e3),
                "finished": lambda o: f"{o.finished_flows:,}",
                "unfinished": lambda o: f"{o.unfinished_flows:,}",
            },
        ),
        table(
            "Recovery and effort",
            "Moves are those of bins that carried traffic. Packets are those of the whole run.",
            {
                "retransmits": lambda o: show_percent(o.retransmits),
                "timeouts": lambda o: f"{o.timeouts:,}",
                "moves": lambda o: f"{o.moves:,}",
                "data packets": lambda o: f"{o.data_packets:,}",
            },
            html=True,
        ),
    ]


def _paths(result: Simulation) -> Table:
    rows = [
        (p.name, show_rate(p.capacity), show_time(p.delay), f"{p.buffer:,}", show_percent(p.target))
        for p in result.paths
    ]
    headers = ("path", "capacity", "delay", "buffer (packets)", "target")
    return Table("Paths", headers, rows, html_only=True)


def _charts(result: Simulation) -> list[Section]:
    outcomes = [outcome for outcome in result.policies if outcome.goodput]
    if not outcomes:
        return []
    names = _labels([outcome.name for outcome in outcomes])
    rest = [(o.network_goodput - o.goodput) / 1e6 for o in outcomes]
    return [
        Chart(
            "Goodput",
            Axis("policy"),
            Axis("goodput (Mbit/s)"),
            [
                Series("split", names, [o.goodput / 1e6 for o in outcomes]),
                *([Series("background", names, rest)] if result.background else []),
            ],
            "stacked bars",
        ),
        Chart(
            "Each path's share",
            Axis("policy"),
            Axis("share of the split bytes", percent=True),
            [
                Series(path.name, ["target", *names], [path.target, *shares])
                for path, *shares in zip(result.paths, *(o.shares for o in outcomes), strict=True)
            ],
            "stacked bars",
        ),
        Chart(
            "Inaccuracy over time",
            Axis("time (s)"),
            Axis("inaccuracy", percent=True),
            [Series(o.name, o.timeline[:, 0], o.timeline[:, 1]) for o in outcomes],
        ),
        _distribution("Packet delay", "packets", {o.name: o.delays for o in outcomes}, False),
        _distribution("Flow completion", "flows", {o.name: o.completions for o in outcomes}, True),
    ]


def _labels(names: Sequence[str]) -> list[str]:
    """Names short enough to stand under bars: without their options, if they stay distinct."""
    bare = [name.partition(":")[0] for name in names]
    return bare if len(set(bare)) == len(bare) else list(names)


def _distribution(title: str, of: str, times: dict[str, tuple[float, ...]], log: bool) -> Chart:
    return Chart(
        title,
        Axis("time (ms)", log=log),
        Axis(f"{of} that took no longer", percent=True),
        [
            Series(name, [time * 1e3 for time in quantiles], QUANTILES)
            for name, quantiles in times.items()
            if not math.isnan(quantiles[0])
        ],
    )
