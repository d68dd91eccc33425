"""The parts of `flowsplit network`'s page that answer an operator's questions."""

from flowsplit.core.units import counted, show_rate
from flowsplit.network.failures import Failure
from flowsplit.network.results import NetworkResult
from flowsplit.network.scheme import FULL, UpgradePlan
from flowsplit.network.tracing import TracedRoute
from flowsplit.network.whatif import LinkChange, WhatIf
from flowsplit.report.networkmap import close_up, drawing, show_utilisation
from flowsplit.report.page import Columns, Section, Table, long_table, tabulate

_ROWS_ON_TERMINAL = 8
_ROWS_IN_REPORT = 200
_NOTICEABLE = 1.0005  # a smaller ratio does not show in figures with one decimal


def answers(result: NetworkResult) -> list[str]:
    """A paragraph for each question that was asked."""
    paragraphs = [_what_if(result, result.what_if)] if result.what_if else []
    for route, before in _with_todays(result):
        paragraphs.append(_way(route, before))
    if result.upgrades:
        paragraphs.append(_upgrades(result.upgrades))
    return paragraphs


def answer_sections(result: NetworkResult) -> list[Section]:
    sections: list[Section] = []
    if result.what_if:
        sections += _changed_links(result.what_if)
    for route, before in _with_todays(result):
        if route.links:
            sections.append(_route_table(route, ""))
        if before and before.links:
            sections.append(_route_table(before, ", today"))
    if result.upgrades and result.upgrades.steps:
        sections.append(_upgrade_table(result.upgrades))
    return sections


def _what_if(result: NetworkResult, answer: WhatIf) -> str:
    *first, last = answer.suppositions
    supposed = f"{', '.join(first)} and {last}" if first else last
    old, new = answer.busiest_before, answer.busiest_after
    was = show_utilisation(old.utilisation_before)
    will_be = show_utilisation(new.utilisation_after or 0)
    if old.label != new.label:
        effect = f"the busiest link goes from {old.label} at {was} to {new.label} at {will_be}"
    elif was != will_be:
        effect = f"the busiest link, {old.label}, goes from {was} to {will_be}"
    else:
        effect = f"the busiest link, {old.label}, stays at {was}"
    text = f"If {supposed}, {effect}."
    if overloaded := sum(link.utilisation_before <= FULL < _after(link) for link in answer.links):
        text += f" That overloads {counted(overloaded, 'link')}."
    if lost := result.input.unreachable.demand:
        text += f" {show_rate(lost)} then has no way."
    return text


def _after(link: LinkChange) -> float:
    return link.utilisation_after or 0.0


def _changed_links(answer: WhatIf) -> list[Section]:
    columns: Columns[LinkChange] = {
        "link": lambda link: link.label,
        "capacity": lambda link: show_rate(link.capacity),
        "today": lambda link: show_utilisation(link.utilisation_before),
        "then": lambda link: (
            "down" if link.utilisation_after is None else show_utilisation(link.utilisation_after)
        ),
    }
    links = answer.links[:_ROWS_IN_REPORT]
    alarms = {(row, 3) for row, link in enumerate(links) if _after(link) > FULL}
    caption = "Under ECMP, with the fullest first. Figures further on are all after the change."
    table = tabulate("Links whose load changes", links, columns, caption, alarms=alarms)
    panels = {
        "today": (answer.today, answer.load_before),
        "then": (answer.today, answer.load_after),
    }
    return [
        *long_table(table, _ROWS_ON_TERMINAL, "Further links whose load changes"),
        *close_up("Where the load moves", panels, "", {}),
        *drawing("Today and then", panels),
    ]


def _with_todays(result: NetworkResult) -> list[tuple[TracedRoute, TracedRoute | None]]:
    """Each route, with today's if that takes other links."""
    todays = result.what_if.routes_before if result.what_if else result.routes

    def shares(route: TracedRoute) -> dict[str, float]:
        return {link.label: link.share for link in route.links}

    pairs = zip(result.routes, todays, strict=True)
    return [(route, None if shares(route) == shares(today) else today) for route, today in pairs]


def _way(route: TracedRoute, before: TracedRoute | None) -> str:
    text = f"From {route.names[0]} to {route.names[-1]}, traffic {_course(route)}."
    return f"{text} Today it {_course(before)}." if before else text


def _course(route: TracedRoute) -> str:
    if route.cost is None:
        return "has no way"
    if len(route.links) == len(route.names) - 1:
        return f"goes {' > '.join(route.names)}, at a cost of {route.cost:g}"
    return f"is split over {counted(len(route.links), 'link')}, at a cost of {route.cost:g}"


def _route_table(route: TracedRoute, suffix: str) -> Table:
    rows = [
        (
            link.label,
            "-" if link.utilisation is None else f"{link.weight:g}",
            show_utilisation(link.share),
            "-" if link.utilisation is None else show_utilisation(link.utilisation),
        )
        for link in route.links
    ]
    alarms = {(row, 3) for row, link in enumerate(route.links) if (link.utilisation or 0) > FULL}
    title = f"From {route.names[0]} to {route.names[-1]}{suffix}"
    caption = "Share is the part of this traffic that takes the link. Use is by all traffic."
    return Table(title, ("link", "cost", "share", "use"), rows, caption, alarms=alarms)


def _upgrades(plan: UpgradePlan) -> str:
    limit = f"{plan.limit:.0%}" + (" after any single failure" if plan.counted_failures else "")
    costs = "With the new costs" if plan.tuned else "With today's costs"
    if not plan.steps:
        room = plan.limit / plan.max_utilisation - 1
        return f"{costs}, no link passes {limit} until traffic has grown by {room:,.0%}."
    links = counted(len({step.label for step in plan.steps}), "link")
    text = f"To keep every link within {limit}, upgrade {links}, and {plan.steps[0].label} first."
    if not plan.tuned:
        text += " That is with today's costs: with --scheme weights, fewer may do."
    return text


def _upgrade_table(plan: UpgradePlan) -> Table:
    rows = [
        (
            str(number),
            step.label,
            show_utilisation(step.utilisation),
            show_rate(step.capacity),
            show_rate(step.new_capacity),
            show_utilisation(step.max_utilisation),
        )
        for number, step in enumerate(plan.steps, 1)
    ]
    caption = "Max use is the busiest link's utilisation after the upgrade."
    if plan.tuned:
        caption += " It may need other costs, which --json has; or ask again once the link is in."
    headers = ("order", "link", "use", "capacity", "needs", "max use")
    return Table("What to upgrade", headers, rows, caption, text_columns=2)


def worst_failures(result: NetworkResult) -> list[Section]:
    """The failures of links and routers that do harm, ranked: first by the traffic that they lose,
    and then by how full they make a link."""
    tried = [scheme for scheme in result.schemes if scheme.failures]
    if not tried:
        return []
    scheme = max(tried, key=lambda scheme: (bool(scheme.costs), bool(scheme.router_failures)))
    harmful = [
        failure
        for failure in (*scheme.failures, *scheme.router_failures)
        if failure.unreachable or failure.max_utilisation > scheme.max_utilisation * _NOTICEABLE
    ]
    harmful.sort(key=lambda f: (-round(f.unreachable + f.overflow), -f.max_utilisation))
    del harmful[_ROWS_IN_REPORT:]
    columns: Columns[Failure] = {
        "failure": lambda failure: failure.label if failure.target else f"router {failure.label}",
        "busiest link then": lambda failure: failure.busiest or "-",
        "use": lambda failure: show_utilisation(failure.max_utilisation),
        "cut off": lambda failure: show_rate(failure.unreachable) if failure.unreachable else "-",
    }
    alarms = {(row, 2) for row, failure in enumerate(harmful) if failure.max_utilisation > FULL}
    caption = (
        f"Under {scheme.name}, ranked by the traffic that is cut off or does not fit the busiest "
        "link. A failed router's own traffic is not counted, unless it is the only exit."
    )
    title = "Failures that hurt most"
    table = tabulate(title, harmful, columns, caption, text_columns=2, alarms=alarms)
    return [*long_table(table, _ROWS_ON_TERMINAL, "Further failures")]
