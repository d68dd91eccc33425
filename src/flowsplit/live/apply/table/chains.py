"""The chains that give a packet its path.

    prerouting, output -> steer -> ruled (rules.py) -> choose -> pick -> to_N -> mark_N

`pick` looks up the packet's bin, or a new connection's assignment (assignments.py). What happens on
the paths' interfaces is in wan_chains.py.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from flowsplit.core.arrays import Ints
from flowsplit.core.bins import weighted_table
from flowsplit.live.apply.table import assignments, wan_chains
from flowsplit.live.apply.table.sticky import sticky_set
from flowsplit.live.apply.table.syntax import IP, LATE, Chains, any_of, hook, names, set_mark, words
from flowsplit.live.apply.table.tracking import tracking
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, collapsed
from flowsplit.live.decide.desired import Forwarding
from flowsplit.live.decide.health.uplinks import Links

FROM_ROUTER = "meta iif 0"  # it came in by no interface

_SPARE_BINS = 64  # shares to within 2%, in one short rule


def spare_table(plan: Plan, usable: Sequence[bool]) -> Ints:
    """Where flows go whose bin's path lacks their IP version; `usable` are those that have it."""
    sizes = np.array([path.config.size(plan.directions[0]) for path in plan.paths])
    return weighted_table(_SPARE_BINS, sizes * usable)


def fixed_chains(plan: Plan) -> Chains:
    mode = tracking(plan)
    from_lan = list(_from_lan(plan))
    from_router = list(_from_router(plan))
    chains = {
        "prerouting": [
            hook("filter", "prerouting"),
            *wan_chains.arriving(plan),
            *mode.decided(),
            *from_lan,
        ],
        "output": [
            hook("route", "output"),
            *([assignments.listening(plan)] if plan.placing else []),
            "meta mark != 0 return",  # probes, and tunnels whose rules need their mark as it is
            *mode.decided(),
            *from_router,
        ],
        **mode.late_marks(from_lan, from_router),
        "steer": list(balanced(plan, "goto ruled" if plan.config.rule else "goto choose")),
        "pick": list(mode.by_hash(plan.bins, "{} vmap @path")),
        "mark_main": [f"{set_mark(plan, plan.mask)} accept"],
        **marking_chains(plan),
    }
    if plan.placing:
        chains |= assignments.fixed_chains(plan)
    chains["pick"].append("goto mark_main")  # while the map is still being filled
    return chains


def marking_chains(plan: Plan) -> Chains:
    return {f"mark_{path.slot}": [f"{set_mark(plan, path.mark)} accept"] for path in plan.paths}


def balanced(plan: Plan, verdict: str) -> Iterator[str]:
    """The `verdict`, for packets to the destinations that are balanced."""
    for version in VERSIONS:
        networks = plan.destinations(version)
        if networks and networks[0].prefixlen:
            yield f"{IP[version]} daddr {any_of(networks)} {verdict}"
        elif networks:
            yield f"meta nfproto ipv{version} {verdict}"


def changing_chains(plan: Plan, forwarding: Forwarding) -> Chains:
    chains = {"choose": [*_exceptions(plan, forwarding), "goto pick"]}
    if plan.placing:
        chains |= assignments.changing_chains(forwarding.kept)
    if _steers_own(plan):
        chains["own"] = [*_exempt(forwarding.links), "goto steer"]
        if not plan.config.local:
            chains["choose"].insert(0, f"{FROM_ROUTER} accept")
    for path, carried in zip(plan.paths, forwarding.active, strict=True):
        lacking = [version for version, has in zip(VERSIONS, carried, strict=True) if not has]
        detours = [f"meta nfproto ipv{version} goto spare{version}" for version in lacking]
        arrive = f"{set_mark(plan, path.mark)} accept"
        if plan.flowlets:
            arrive = f"goto flow_{path.slot}"
            chains[f"keep_{path.slot}"] = assignments.keep(plan, path, forwarding.delay_spread)
        chains[f"to_{path.slot}"] = [*detours, arrive]
    for at, version in enumerate(VERSIONS):
        chains[f"spare{version}"] = [_spare(plan, version, [row[at] for row in forwarding.active])]
    if forwarding.tunnels:  # or an outer packet would go where the inner one did, perhaps in a loop
        unmark = f"oifname {names(forwarding.tunnels)} {set_mark(plan, 0)}"
        chains["into_tunnels"] = [hook("filter", "postrouting", LATE), unmark]
    return chains


def _spare(plan: Plan, version: int, usable: Sequence[bool]) -> str:
    if all(usable) or not any(usable):
        return "goto mark_main"
    spares = enumerate(spare_table(plan, usable))
    verdicts = any_of(f"{bin_}: goto mark_{plan.paths[path].slot}" for bin_, path in spares)
    key = tracking(plan).addresses(version)
    return f"jhash {key} mod {_SPARE_BINS} seed {plan.seed} vmap {verdicts}"


def _exceptions(plan: Plan, forwarding: Forwarding) -> list[str]:
    """Rules that overrule the policy: a provider's own prefix first, then a sticky pair."""
    owners = []
    pairs = []
    for path, carried in zip(plan.paths, forwarding.active, strict=True):
        verdict = f"goto mark_{path.slot}"
        for version, has in zip(VERSIONS, carried, strict=True):
            ip = IP[version]
            own = collapsed(path.config.sources, version)
            if own and (has or not plan.translates):
                owners.append(f"{ip} saddr {any_of(own)} {verdict}")
            if plan.config.sticky and has:
                pairs.append(f"{ip} saddr . {ip} daddr @{sticky_set(path, version)} {verdict}")
    return owners + pairs


def _exempt(links: Links) -> Iterator[str]:
    """The router's own packets that are not to be steered."""
    for (_, version), link in links.items():
        # A source that the main table would not choose was asked for, and has a routing rule.
        if link.addresses and not link.main:
            yield f"{IP[version]} saddr {any_of(link.addresses)} return"
    for far_end in dict.fromkeys(link.far_end for link in links.values()):
        if far_end:  # a path that is a tunnel cannot carry itself
            yield f"{IP[far_end.version]} daddr {far_end} return"


def _from_lan(plan: Plan) -> Iterator[str]:
    if (lan := plan.config.lan) != ():
        origin = f"iifname {names(lan)}" if lan else ""
        yield words(origin, "meta mark 0", tracking(plan).undecided, "goto steer")


def _steers_own(plan: Plan) -> bool:
    """Whether the router's own traffic is steered. Unless `local` is set, only rules do that."""
    return bool(plan.config.rule) if plan.config.local is None else plan.config.local


def _from_router(plan: Plan) -> Iterator[str]:
    if _steers_own(plan):
        yield 'oifname "lo" return'
        yield "ip daddr { 224.0.0.0/4, 255.255.255.255 } return"
        yield "ip6 daddr { fe80::/10, ff00::/8 } return"
        if relay := plan.config.relay:  # each subflow of the bond has its path
            yield f"{IP[relay.address.version]} daddr {relay.address} tcp dport {relay.port} return"
        yield from tracking(plan).too_old()
        yield words(tracking(plan).undecided, "goto own")
