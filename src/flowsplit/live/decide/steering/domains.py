"""Which sets of addresses each rule by domain matches, through any edit of the rules.

Only dnsmasq can fill a set, and its lines change only when the owner changes them. So a set stays,
and counts, for as long as some rule needs what is in it.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from flowsplit.live.config.domains import lineage, set_name
from flowsplit.live.config.rules import RuleConfig


@dataclass
class DomainMemory:
    sets: dict[str, tuple[str, ...]] | None = None  # the domains of each, by name; None at first
    outdated: set[str] = field(default_factory=set)  # sets that no line of today would name
    awaited: set[str] = field(default_factory=set)  # domains that dnsmasq seems to lack a line for

    def adopt(self, rules: Sequence[RuleConfig]) -> tuple[tuple[str, ...], ...]:
        """Take new rules. Returns for each the sets that it matches."""
        groups = [rule.domain for rule in rules if rule.domain]
        current = {set_name(*group): group for group in groups}
        current |= {set_name(domain): (domain,) for group in groups for domain in group}
        if self.sets is not None:
            edited = (group for group in groups if set_name(*group) not in self.sets)
            self.awaited |= {d for group in edited for d in group if set_name(d) not in self.sets}
        self.awaited &= {domain for group in groups for domain in group}

        known = (self.sets or {}) | current
        matches = _matches(rules, known)
        self.sets = {name: known[name] for names in matches for name in names}
        self.outdated = self.sets.keys() - current.keys()
        return matches

    def notice(self, filled: Collection[str], configured: Collection[str]) -> None:
        """Take the sets that dnsmasq has put addresses into, which shows what lines it has."""
        for name in self.outdated.intersection(filled):
            domains = (self.sets or {})[name]
            self.awaited.update(domain for domain in domains if domain in configured)
        self.awaited = {domain for domain in self.awaited if set_name(domain) not in filled}


def _matches(
    rules: Sequence[RuleConfig], sets: dict[str, tuple[str, ...]]
) -> tuple[tuple[str, ...], ...]:
    naming = defaultdict(set)  # by domain: the rules that name it
    refusing_within = defaultdict(set)  # the refusing ones that name it or a part of it
    for index, rule in enumerate(rules):
        for domain in rule.domain:
            naming[domain].add(index)
            for parent in lineage(domain) if rule.preference.refuses else ():
                refusing_within[parent].add(index)
    matches: list[list[str]] = [[] for _ in rules]
    for name, domains in sorted(sets.items()):
        covering = [set().union(*(naming[parent] for parent in lineage(d))) for d in domains]
        matching = set.intersection(*covering)
        if not matching:  # it is mixed with what no rule wants; but better refuse too much
            touching = set().union(*covering, *(refusing_within[domain] for domain in domains))
            matching = {index for index in touching if rules[index].preference.refuses}
        for index in matching:
            matches[index].append(name)
    return tuple(map(tuple, matches))
