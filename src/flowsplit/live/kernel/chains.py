"""The chains that give a packet its path.

    prerouting, output -> steer -> ruled (rules.py) -> choose -> pick -> to_N

`pick` looks up the packet's bin, or the turn of a new connection (turns.py). What happens on the
paths' interfaces is in edges.py.
"""

from collections.abc import Iterator

import numpy as np

from flowsplit.core.arrays import Bools, Ints
from flowsplit.core.bins import weighted_table
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, collapsed
from flowsplit.live.kernel import edges, rules, turns
from flowsplit.live.kernel.links import Links
from flowsplit.live.kernel.situation import Situation
from flowsplit.live.kernel.sticky import sticky_set
from flowsplit.live.kernel.syntax import (
    FROM_ROUTER,
    IP,
    Chains,
    addresses,
    any_of,
    by_hash,
    hook,
    names,
    set_mark,
)

_SPARE_BINS = 64
_LATE = 200  # after every usual place for setting marks


def spare_table(plan: Plan, usable: Bools) -> Ints:
    """Where flows go whose bin's path lacks their IP version; `usable` are those that have it."""
    sizes = np.array([path.config.size(plan.config.directions[0]) for path in plan.paths])
    return weighted_table(_SPARE_BINS, sizes * usable)


def fixed_chains(plan: Plan) -> Chains:
    chains = {"prerouting": list(_prerouting(plan)), "output": list(_output(plan))}
    chains |= _late(plan)
    first = "ruled" if plan.config.rule else "choose"
    chains["steer"] = [
        f"{IP[version]} daddr {any_of(networks)} goto {first}"
        if networks[0].prefixlen
        else f"meta nfproto ipv{version} goto {first}"
        for version in VERSIONS
        if (networks := plan.destinations(version))
    ]
    if plan.placing:
        chains |= turns.fixed_chains(plan)
    else:
        chains["pick"] = list(by_hash(plan, plan.bins, "{} vmap @path"))
    chains["pick"].append("goto mark_main")  # while the map is still being filled
    chains["mark_main"] = [f"{set_mark(plan, plan.mask)} accept"]
    for path in plan.paths:
        chains[f"mark_{path.slot}"] = [f"{set_mark(plan, path.mark)} accept"]
    return chains | edges.fixed_chains(plan) | rules.fixed_chains(plan)


def changing_chains(plan: Plan, situation: Situation) -> Chains:
    active = situation.active
    chains = {"choose": [*_exceptions(plan, active), "goto pick"]}
    if _steers_own(plan):
        chains["choose"][:0] = [] if plan.config.local else [f"{FROM_ROUTER} accept"]
        chains["own"] = [*_bound(plan, situation.links), "goto steer"]
    for path, carried in zip(plan.paths, active, strict=True):
        lacking = [version for version, has in zip(VERSIONS, carried, strict=True) if not has]
        detours = [f"meta nfproto ipv{version} goto spare{version}" for version in lacking]
        arrive = [f"{set_mark(plan, path.mark)} accept"]
        if plan.flowlets:
            arrive = [f"goto flow_{path.slot}"]
            chains[f"keep_{path.slot}"] = turns.keep(plan, path, situation.delay_spread)
        chains[f"to_{path.slot}"] = [*detours, *arrive]
    for version, usable in zip(VERSIONS, active.T, strict=True):
        rule = "goto mark_main"
        if usable.any() and not usable.all():
            spares = enumerate(spare_table(plan, usable))
            verdicts = any_of(f"{n}: goto mark_{plan.paths[at].slot}" for n, at in spares)
            rule = f"jhash {addresses(plan, version)} mod {_SPARE_BINS} seed {plan.seed}"
            rule += f" vmap {verdicts}"
        chains[f"spare{version}"] = [rule]
    return (
        chains
        | edges.changing_chains(plan, situation.links)
        | rules.changing_chains(plan, situation)
    )


def _exceptions(plan: Plan, active: Bools) -> Iterator[str]:
    """Rules that overrule the policy: a provider's own prefix first, then a sticky pair."""
    owners, pairs = [], []
    for path, carried in zip(plan.paths, active, strict=True):
        for version, has in zip(VERSIONS, carried, strict=True):
            ip, verdict = IP[version], f"goto mark_{path.slot}"
            if (own := collapsed(path.config.sources, version)) and (
                has or not plan.config.translates
            ):
                owners.append(f"{ip} saddr {any_of(own)} {verdict}")
            if plan.config.sticky and has:
                pairs.append(f"{ip} saddr . {ip} daddr @{sticky_set(path, version)} {verdict}")
    yield from owners + pairs


def _bound(plan: Plan, links: Links) -> Iterator[str]:
    """A source that the main table would not choose was asked for, and has a routing rule."""
    for (_, version), link in links.items():
        if link.addresses and not link.main:
            yield f"{IP[version]} saddr {any_of(link.addresses)} return"


def _prerouting(plan: Plan) -> Iterator[str]:
    yield hook("filter", "prerouting")
    yield from edges.arriving(plan)
    if plan.config.pins:
        yield _restore(plan)
    yield from _from_lan(plan)


def _from_lan(plan: Plan) -> Iterator[str]:
    config = plan.config
    if config.lan != ():
        lan = f"iifname {names(config.lan)} " if config.lan else ""
        yield f"{lan}meta mark 0 {'ct status ! confirmed ' if config.pins else ''}goto steer"


def _output(plan: Plan) -> Iterator[str]:
    yield hook("route", "output")
    if plan.placing:
        yield turns.listening(plan)
    yield "meta mark != 0 return"  # probes, and tunnels whose rules need their mark as it is
    if plan.config.pins:
        yield _restore(plan)
    yield from _from_router(plan)


def _steers_own(plan: Plan) -> bool:
    """Unless `local` is written, only rules apply to the router's own traffic."""
    return bool(plan.config.rule) if plan.config.local is None else plan.config.local


def _from_router(plan: Plan) -> Iterator[str]:
    if _steers_own(plan):
        yield 'oifname "lo" return'
        yield "ip daddr { 224.0.0.0/4, 255.255.255.255 } return"
        yield "ip6 daddr { fe80::/10, ff00::/8 } return"
        if plan.config.pins:
            # A session that is older than its tracking, such as the owner's SSH, is not new.
            yield "tcp flags & (syn | ack) != syn return"
        yield f"{'ct status ! confirmed ' if plan.config.pins else ''}goto own"


def _late(plan: Plan) -> Chains:
    """Put our mark back if another program's chain has wiped it, as Tailscale's does."""
    if plan.config.pins:
        forwarded = [f"meta mark & {plan.mask:#x} == 0 {_restore(plan)}"]
        own = [f"meta mark 0 {_restore(plan)}"]
    else:
        outside = names(["lo", *(path.interface for path in plan.paths)])
        forwarded = [f"meta mark 0 iifname != {outside} {rule}" for rule in _from_lan(plan)]
        own = ["meta mark != 0 return", *_from_router(plan)]
    return {
        "prerouting_late": [hook("filter", "prerouting", _LATE), *forwarded],
        "output_late": [hook("route", "output", _LATE), *own],
    }


def _restore(plan: Plan) -> str:
    verdicts = any_of(f"{path.mark:#x}: goto mark_{path.slot}" for path in plan.paths)
    return f"ct mark & {plan.mask:#x} vmap {verdicts}"
