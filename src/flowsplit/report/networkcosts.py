"""The part of `flowsplit network`'s page that says which costs to change, and what that gains."""

from flowsplit.core.arrays import Floats
from flowsplit.core.units import counted
from flowsplit.inputs.ospf.gaps import some_of
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.results import NetworkResult, SchemeResult
from flowsplit.network.scheme import FULL, CostPlan
from flowsplit.report.networkmap import close_up, drawing, loads_of, show_utilisation
from flowsplit.report.page import Section, Table, Text

_CHANGES_ON_TERMINAL = 40
_MOST_MARKS = 12  # on the map: more numbers would hide the links
_NOTICEABLE = 1.0005  # a smaller ratio does not show in figures with one decimal


def advice(result: NetworkResult, scheme: SchemeResult, plan: CostPlan) -> list[str]:
    """The paragraphs that open the page."""
    topology = result.topology
    before = topology.utilisation(plan.load_before)
    if not plan.changes:
        return [
            _nothing_to_gain(topology, plan, int(before.argmax())),
            _bottlenecks(topology, plan),
        ]
    after = topology.utilisation(loads_of(scheme))
    was = show_utilisation(plan.max_utilisation_before)
    routers = len({change.source for change in plan.changes})
    gain = f"Change {counted(len(plan.changes), 'cost')} on {counted(routers, 'router')}"
    growth = plan.max_utilisation_before / plan.max_utilisation_after
    if plan.others_utilisation_before and plan.others_utilisation_after:
        gain += (
            f", and the busiest of the links that costs can relieve goes from "
            f"{show_utilisation(plan.others_utilisation_before)} to "
            f"{show_utilisation(plan.others_utilisation_after)}. {_bottlenecks(topology, plan)}"
        )
    elif growth < _NOTICEABLE:
        gain += f". The busiest link stays at {was}."
    else:
        old = topology.link_label(int(before.argmax()))
        new = topology.link_label(int(after.argmax()))
        will_be = show_utilisation(plan.max_utilisation_after)
        if old == new:
            gain += f", and the busiest link, {old}, falls from {was} to {will_be}."
        else:
            gain += f", and the busiest link goes from {old} at {was} to {new} at {will_be}."
        gain += (
            f" The network then carries {show_utilisation(growth - 1)} more before a link fills."
        )
    if sum(other.costs is not None for other in result.schemes) > 1:
        gain = f"{scheme.name}: {gain}"
    return [gain, f"{_failure(result, plan)} {_on_the_way(plan)}".strip()]


def _nothing_to_gain(topology: Topology, plan: CostPlan, busiest: int) -> str:
    return (
        f"Keep the costs: the search found no change that lowers the busiest link, "
        f"{topology.link_label(busiest)}, from {show_utilisation(plan.max_utilisation_before)}."
    )


def _bottlenecks(topology: Topology, plan: CostPlan) -> str:
    sentences = []
    for only_way, reason in (
        (True, "There is no other way between the ends of {}, so only more capacity helps there."),
        (False, "No costs were found that relieve {}, so plan on more capacity there."),
    ):
        links = [
            f"{topology.link_label(each.link)} ({show_utilisation(each.utilisation)})"
            for each in plan.bottlenecks
            if each.only_way == only_way
        ]
        if links:
            sentences.append(reason.format(some_of(links)))
    return " ".join(sentences)


def _failure(result: NetworkResult, plan: CostPlan) -> str:
    before = show_utilisation(plan.failure_utilisation_before)
    after = show_utilisation(plan.failure_utilisation_after)
    worst = "The worst single failure"
    if plan.failure_snapshots < result.input.snapshots:
        worst += f" in the {counted(plan.failure_snapshots, 'busiest snapshot')}"
    if plan.failure_worse:
        return (
            f"{worst} gets worse: the busiest link would be at {after}, up from {before}. "
            "To prevent that, add the option failures=true to the scheme."
        )
    if before == after:
        return f"{worst} gets no worse: the busiest link would be at {after}, as now."
    return f"{worst} gets better: the busiest link would be at {after}, down from {before}."


def _on_the_way(plan: CostPlan) -> str:
    if not plan.max_utilisation_on_the_way:
        return ""
    if plan.max_utilisation_on_the_way <= plan.max_utilisation_before * FULL:
        return "In the order below, no step makes the busiest link worse than it is now."
    return (
        "Even in the order below, a link reaches "
        f"{show_utilisation(plan.max_utilisation_on_the_way)} between two steps, "
        "so choose a quiet hour."
    )


def unmeasured_inputs(result: NetworkResult, plan: CostPlan) -> list[str]:
    """A warning if the advice rests on demands or capacities that nobody measured."""
    topology = result.topology
    guessed = []
    if result.input.demand_model:
        guessed.append("the demands are a model")
    if topology.capacity_assumed is not None and topology.capacity_assumed.any():
        count = int(topology.capacity_assumed.sum())
        guessed.append(f"the capacity of {counted(count, 'link')} is assumed")
    if not (guessed and plan.changes):
        return []
    return [
        f"Do not apply this yet: {' and '.join(guessed)}. "
        "Give the links' real capacities and loads with --links."
    ]


def cost_sections(result: NetworkResult, scheme: SchemeResult, plan: CostPlan) -> list[Section]:
    topology = result.topology
    several = sum(other.costs is not None for other in result.schemes) > 1
    suffix = f" ({scheme.name})" if several else ""
    sections: list[Section] = []
    if plan.changes:
        sections.append(_changes(topology, plan, suffix))
    sections += _maps(topology, plan, loads_of(scheme), suffix)
    if plan.commands:
        lines = list(plan.commands)
        if any("<" in line for line in lines):
            sections.append(Text(f"Before you paste{suffix}", [_FILL_IN]))
        sections.append(Text(f"Commands{suffix}", lines, verbatim=True))
        sections.append(Text(f"To undo them{suffix}", plan.undo, verbatim=True))
    return sections


_FILL_IN = (
    "Replace what is in <brackets>. A link-state database does not have the interfaces' names; a "
    "column headed interface in --links gives them."
)


def _changes(topology: Topology, plan: CostPlan, suffix: str) -> Table:
    rows: list[tuple[str, ...]] = []
    alarms = set()
    for change in plan.changes:
        interface = topology.interface(change.link)
        link = topology.link_label(change.link)
        if interface.shared:
            link = f"{topology.node_label(int(topology.source[change.link]))} > all its neighbours"
        if change.max_utilisation > FULL:
            alarms.add((len(rows), 5))
        rows.append(
            (
                str(change.step),
                link,
                interface.name or interface.address or interface.network or "-",
                f"{change.old:g}",
                f"{change.new:g}",
                show_utilisation(change.max_utilisation),
            )
        )
    headers = ("step", "link", "interface", "cost now", "new cost", "max use")
    caption = (
        "Set each cost on the link's first router. Max use is the busiest link's utilisation once "
        "the step is done."
    )
    if len(rows) > _CHANGES_ON_TERMINAL:
        caption += " For fewer changes, give a limit, as in weights:changes=10."
    return Table(f"What to change{suffix}", headers, rows, caption, text_columns=3, alarms=alarms)


def _maps(topology: Topology, plan: CostPlan, after: Floats, suffix: str) -> list[Section]:
    if not plan.changes:
        return drawing(f"Where the load is{suffix}", {"now": (topology, after)})
    panels = {"before": (topology, plan.load_before), "after": (topology, after)}
    marks = {change.link: str(change.step) for change in plan.changes}
    caption = "A number marks the link that is changed in that step."
    if len(marks) > _MOST_MARKS:
        marks = {}
        caption = ""
    return [
        *close_up(f"Where the load moves{suffix}", panels, caption, marks),
        *drawing(f"Before and after{suffix}", panels, caption, marks),
    ]
