"""What if this fails, or is drained, or gets another cost? The network then, beside today's."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.core.errors import InputError, within
from flowsplit.core.results import PLOT_ONLY
from flowsplit.core.specs import convert
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.formats.isis import NO_TRANSIT
from flowsplit.inputs.topology.graph import Topology
from flowsplit.inputs.topology.naming import Named, find_named
from flowsplit.network.exits import without_internet
from flowsplit.network.tracing import TracedRoute

_MOST_GROWTH = 1000.0  # times today's traffic: more is a slip
_NOTICEABLE = 5e-4  # a smaller change of utilisation does not show with one decimal


@dataclass(frozen=True)
class LinkChange:
    """A link's utilisation today and then, each in that link's own busiest snapshot."""

    source: str
    target: str
    label: str
    capacity: float
    utilisation_before: float
    utilisation_after: float | None  # None if it is down


@dataclass(frozen=True)
class WhatIf:
    """The answer, under ECMP with the routers' own costs."""

    suppositions: tuple[str, ...]  # such as "core fails"
    busiest_before: LinkChange
    busiest_after: LinkChange
    links: tuple[LinkChange, ...]  # those that change, the fullest first
    routes_before: tuple[TracedRoute, ...]
    today: Topology = field(metadata=PLOT_ONLY, repr=False, compare=False)
    load_before: Floats = field(metadata=PLOT_ONLY, repr=False, compare=False)  # on today's links
    load_after: Floats = field(metadata=PLOT_ONLY, repr=False, compare=False)


class Supposition:
    """Changes to today's network and its traffic."""

    def __init__(self, today: Topology) -> None:
        self.today = today
        self.described: list[str] = []
        self.warnings: list[str] = []
        self.growth = 1.0
        self._up: Bools = np.ones(len(today.source), np.bool_)
        self._weight = today.weight.copy()

    def set_costs(self, settings: Sequence[str]) -> None:
        """Each is `A-B=COST`, for A's interface towards B."""
        today = self.today
        for setting in settings:
            name, equals, number = setting.rpartition("=")
            with located("", "cost"):
                named = find_named(today, name) if equals else None
                if named is None or named.is_router or named.links[0] >= today.own_links:
                    raise InputError(f"cannot read {setting!r}", fix="Write it like A-B=20.")
                cost = convert("the cost", number.strip(), int)
                within("the cost", cost, 1, max(today.max_cost, today.weight.max()))
            link = named.links[0]
            self._weight[today.channels.sending == today.channels.sending[link]] = cost
            old = today.weight[link]
            self.described.append(f"{today.link_label(link)} costs {cost} instead of {old:g}")
            self._warn_of_parallel("cost", name, named, self._up)

    def drain(self, names: Sequence[str]) -> None:
        """A router announces the highest cost on its links, as with `max-metric router-lsa`. A link
        gets it at both ends. Either still carries what has no other way."""
        today = self.today
        own = np.arange(len(today.source)) < today.own_links
        drained = np.zeros(len(own), np.bool_)
        found = []
        for name in names:
            with located("", "drain"):
                named = find_named(today, name, own & ~drained)
            found.append(named)
            drained[named.links if named.is_router else named.both_ways(today)] = True
            self.described.append(f"{named.label} is drained")
            if named.is_router and today.source[named.links[0]] in today.exits:
                self.warnings.append(
                    f"{named.label} is still an exit when drained. If it also withdraws its"
                    f" default route, add --fail {named.label}-{today.nodes[-1]}."
                    if today.exit_links
                    else f"{named.label} is the only exit, so it keeps the Internet's traffic."
                )
        interfaces = np.isin(today.channels.sending, today.channels.sending[drained])
        self._weight[interfaces] = np.maximum(self._weight[interfaces], today.max_cost)
        if today.protocol == "IS-IS":  # whose routers set the overload bit instead
            overloaded = [link for named in found if named.is_router for link in named.links]
            self._weight[overloaded] = NO_TRANSIT + today.weight[overloaded] % NO_TRANSIT
        for name, named in zip(names, found, strict=True):
            self._warn_of_parallel("drain", name, named, ~drained)

    def fail(self, names: Sequence[str]) -> None:
        today = self.today
        found = []
        for name in names:
            with located("", "fail"):
                named = find_named(today, name, self._up)
            found.append(named)
            self._up &= ~named.both_ways(today)
            self.described.append(f"{named.label} fails")
        if not self._up[: today.own_links].any():
            raise InputError("every link has failed", fix="Leave at least one.")
        if today.exit_links and not self._up[today.own_links :].any():
            raise InputError("every exit has failed", fix="Leave at least one.")
        for name, named in zip(names, found, strict=True):
            self._warn_of_parallel("fail", name, named, self._up)

    def grow(self, growth: str | float | None) -> None:
        """By a part, such as `30%` or 0.3."""
        if growth is None:
            return
        text = str(growth).strip()
        part = convert("growth", text.removesuffix("%"), float)
        if text.endswith("%"):
            part /= 100
        elif abs(part) >= 1:
            raise InputError(f"growth is {text}", fix="Give it in percent, as in 30%.")
        within("the growth in percent", 100 * part, -99, 100 * _MOST_GROWTH)
        self.growth = 1 + part
        self.described.append(f"traffic {'falls' if part < 0 else 'grows'} by {abs(part):.0%}")

    def network(self) -> Topology:
        """The network after the changes."""
        if self._up.all() and np.array_equal(self._weight, self.today.weight):
            return self.today
        return replace(self.today, weight=self._weight).only(self._up)

    def answer(self, before: Floats, after: Floats, routes_before: Sequence[TracedRoute]) -> WhatIf:
        """From the loads by snapshot (row) and link, on today's network and on the changed one."""
        today = self.today
        on_todays_links = np.zeros(before.shape)
        on_todays_links[:, self._up] = after
        use_before, use_after = (
            np.array([today.utilisation(load) for load in loads])[:, : today.own_links]
            for loads in (before, on_todays_links)
        )
        old = use_before.max(axis=0)
        new = np.where(self._up[: today.own_links], use_after.max(axis=0), 0.0)

        def change(link: int) -> LinkChange:
            then = float(new[link]) if self._up[link] else None
            capacity = float(today.capacity[link])
            label = today.link_label(link)
            return LinkChange(*today.ends(link), label, capacity, float(old[link]), then)

        fullest_first = np.lexsort((-old, -new)).tolist()
        return WhatIf(
            suppositions=tuple(self.described),
            busiest_before=change(int(old.argmax())),
            busiest_after=change(next(link for link in fullest_first if self._up[link])),
            links=tuple(change(n) for n in fullest_first if abs(new[n] - old[n]) > _NOTICEABLE),
            routes_before=tuple(routes_before),
            today=without_internet(today),
            load_before=before[use_before.max(axis=1).argmax(), : today.own_links],
            load_after=on_todays_links[use_after.max(axis=1).argmax(), : today.own_links],
        )

    def _warn_of_parallel(self, option: str, name: str, named: Named, left: Bools) -> None:
        labels = [f"'{self.today.link_label(link, '-')}'" for link in named.parallel if left[link]]
        if labels:
            self.warnings.append(
                f"--{option} {name} took {named.label} alone."
                f" For another, give {' or '.join(labels)}."
            )
