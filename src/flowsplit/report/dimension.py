"""The page of `flowsplit dimension`."""

from dataclasses import replace

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.units import counted, show_number, show_percent, show_rate
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.dimensioning import CapacityPlan, Dimensioning, PlannedLink
from flowsplit.report.networkmap import drawing
from flowsplit.report.page import Columns, Page, Section, Table, listed_notes, tabulate

_LINKS_ON_TERMINAL = 40
_LINKS_IN_REPORT = 1000


def page(result: Dimensioning) -> Page:
    panels = {plan.name: _built(result.topology, plan) for plan in result.schemes}
    caption = "The colour is the link's peak over all cases."
    sections: list[Section] = [
        _summary(result),
        *drawing("The plans", panels, caption),
        _links(result),
    ]
    sections += listed_notes("Assumed", result.assumptions)
    failures = " and every single link failure" if result.cases > result.scenarios else ""
    subject = (
        f"{result.topology.credit or result.name}: links sized for "
        f"{counted(result.scenarios, 'scenario')}{failures}, at up to "
        f"{show_percent(result.utilisation, 0)} utilisation."
    )
    return Page("Link dimensioning", subject, _conclusion(result), sections)


def _conclusion(result: Dimensioning) -> list[str]:
    first, *others = result.schemes
    sentences = [
        f"Shortest paths need {show_rate(first.capacity)} of links, "
        f"costing {show_number(first.cost)}."
    ]
    for plan in others:
        change = f"{abs(plan.saving):.1%} {'less' if plan.saving > 0 else 'more'}"
        sentences.append(
            f"With {plan.name} the cost is {show_number(plan.cost)}, "
            f"{change if plan.saving else 'the same'}."
        )
    failed = [plan.name for plan in result.schemes if not plan.verified]
    verdict = (
        f"The plan for {', '.join(failed)} went over the limit in simulation: do not build it."
        if failed
        else f"Each plan stayed within the limit when simulated in {counted(result.cases, 'case')}."
    )
    return [" ".join(sentences), verdict]


def _summary(result: Dimensioning) -> Table:
    columns: Columns[CapacityPlan] = {
        "scheme": lambda plan: plan.name,
        "cost": lambda plan: show_number(plan.cost),
        "saving": lambda plan: show_percent(plan.saving, 1),
        "capacity": lambda plan: show_rate(plan.capacity),
        "max use": lambda plan: show_percent(plan.max_utilisation, 1),
        "verified": lambda plan: "yes" if plan.verified else "NO",
    }
    return tabulate("Plans", result.schemes, columns)


def _links(result: Dimensioning) -> Table:
    by_link = list(zip(*(plan.links for plan in result.schemes), strict=True))
    firsts = np.unique(result.topology.circuits, return_index=True)[1].tolist()
    dearest = sorted(range(len(by_link)), key=lambda circuit: -by_link[circuit][0].cost)
    rows = [
        (result.topology.link_label(firsts[circuit], "-"), *map(_modules, by_link[circuit]))
        for circuit in dearest[:_LINKS_IN_REPORT]
    ]
    return Table(
        "Modules on each link",
        ("link", *(plan.name for plan in result.schemes)),
        rows,
        "--json lists every link." if len(rows) < len(by_link) else "",
        html_only=len(rows) > _LINKS_ON_TERMINAL,
    )


def _modules(link: PlannedLink) -> str:
    sizes = {size.replace(" ", "").removesuffix("bit/s"): n for size, n in link.modules.items()}
    return " + ".join(size if n == 1 else f"{n}x{size}" for size, n in reversed(sizes.items()))


def _built(topology: Topology, plan: CapacityPlan) -> tuple[Topology, Floats]:
    capacity, load = np.array([(link.capacity, link.load) for link in plan.links]).T
    return replace(topology, capacity=capacity[topology.circuits]), load[topology.circuits]
