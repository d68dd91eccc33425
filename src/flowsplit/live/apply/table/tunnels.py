"""The tunnels' own table. See relay/tunnels.py for the whole picture.

    from the LAN:    prerouting -> outward -> twice, or once -> by_N -> translate -> leaving
    from a tunnel:   arriving -> ports -> prerouting -> inward

A flow gets here by its connection's mark, which the proxy gave it once the owner's firewall had let
it out by a real path. The table is apart from the main one, so that no reload or restart stops it.
"""

from collections.abc import Iterator

from flowsplit.live.apply.table import layout
from flowsplit.live.apply.table.layout import TableFrame
from flowsplit.live.apply.table.syntax import (
    IP,
    LATE,
    NUMBER,
    Chains,
    counters,
    has_mark,
    hook,
    set_mark,
    sets,
)
from flowsplit.live.apply.table.tracking import tracking
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.relay import RelaySection
from flowsplit.live.config.tunnels import TUNNEL_BINS, TunnelNumbers, tunnel_table
from flowsplit.live.decide.desired import DesiredTunnels
from flowsplit.live.decide.tunnels.traffic import WAYS
from flowsplit.relay.tunnels import (
    IS_TWINS_DATA,
    NARROW_MTU,
    NUMBERS,
    RELAY_INSIDE,
    TWIN,
    TWIN_MTU,
    inner_address,
)

_RAW = -300  # the priority that comes before conntrack
_AFTER_NAT = 300
_AROUND_OWNERS_FILTERS = 100_000
_SEGMENT = {4: NARROW_MTU - 40, 6: NARROW_MTU - 60}  # less the headers of IP and TCP
# A flow that passes this is no call, and is sent once. Full HD in both directions stays below it.
_HEAVY = "limit rate over 1200 kbytes/second burst 1200 kbytes"


def installation(numbers: TunnelNumbers, relay: RelaySection, tunnels: DesiredTunnels) -> str:
    """Commands that make the table anew."""
    table = tunnel_table(numbers.plan.config.name)
    counted = ["flows", "unproven", "proven", *(f"calls_{way}" for way in WAYS)]
    counted += [f"tunnel_{number}" for number in NUMBERS]
    declarations = counters(counted) | sets(
        paces="typeof ct id; size 4096; flags dynamic; timeout 5s",
        **dict.fromkeys(WAYS, f"{NUMBER}; size {TUNNEL_BINS}; counter"),
    )
    declarations["bins"] = f"map bins {{ {NUMBER} : verdict; size {TUNNEL_BINS}; }}"
    router = tunnels.terms.router
    fixed = _edges(numbers, relay, router) | _flows(numbers) | _proving(numbers)
    fixed["ports"] = [hook("nat", "prerouting", -110), *_ports(numbers, relay)]
    changing: Chains = {"first": [], "twice": []}
    commands = [
        removal(table),
        layout.replacement(table, TableFrame({}, declarations, fixed), changing, None),
        f'table ip {table} {{ comment "{layout.SIGNATURE}"; }}',
        f"add chain ip {table} copying {{ {hook('filter', 'postrouting', _AFTER_NAT - 1)} }}",
        steering(numbers, tunnels),
    ]
    for way in WAYS:
        commands += layout.elements("add", table, way, map(str, range(TUNNEL_BINS)))
    return "\n".join(commands)


def removal(table: str) -> str:
    titles = (f"{family} {table}" for family in ("inet", "ip"))
    return "\n".join(f"add table {title}\ndelete table {title}" for title in titles)


def steering(numbers: TunnelNumbers, tunnels: DesiredTunnels) -> str:
    """Commands that have the table use the tunnels as is desired. Only a table of one IP version
    can copy a packet."""
    table = tunnel_table(numbers.plan.config.name)
    commands = [
        f"flush map inet {table} bins",
        f"flush chain inet {table} first",
        f"flush chain inet {table} twice",
        f"flush chain ip {table} copying",
    ]
    use = tunnels.use
    first = use.first if use else min(numbers.paths)  # or the twin's first handshake would be lost
    commands.append(f"add rule inet {table} first goto by_{first}")
    if use:
        verdicts = (f"{bin_}: goto by_{tunnel}" for bin_, tunnel in enumerate(tunnels.bins))
        commands += layout.elements("add", table, "bins", verdicts)
        if tunnels.twice:
            commands.append(f"add rule inet {table} twice meta length <= {TWIN_MTU} goto by_{TWIN}")
        if use.second:
            copy = f'{IS_TWINS_DATA} dup to {RELAY_INSIDE} device "{numbers.device(use.second)}"'
            commands.append(f"add rule ip {table} copying ip daddr {RELAY_INSIDE} {copy}")
    return "\n".join(commands)


def _edges(numbers: TunnelNumbers, relay: RelaySection, router: int) -> Chains:
    """What happens at the tunnels' interfaces, where a packet gains and loses its number."""
    plan = numbers.plan
    devices = numbers.devices
    own = {version: inner_address(version, router) for version in VERSIONS}
    outer = f"{IP[relay.address.version]} daddr {relay.address} udp dport {relay.port}"
    paths = [plan.paths[index] for index in numbers.paths.values()]
    chains = {
        "arriving": [
            hook("filter", "prerouting", _RAW),
            f"iifname != {devices} accept",
            *(f'iifname "{numbers.device(n)}" counter name tunnel_{n}' for n in numbers.paths),
            *(f"{IP[version]} daddr set {own[version]}" for version in VERSIONS),
        ],
        "twin_source": [
            hook("filter", "output", _RAW),
            f"ip daddr {RELAY_INSIDE} ip saddr set {own[4]}",
        ],
        "translate": [
            hook("nat", "postrouting", 90),
            *(f"oifname {devices} snat {IP[v]} to {own[v]}" for v in VERSIONS),
        ],
        "leaving": [
            hook("filter", "postrouting", _AFTER_NAT),
            *(f'oifname "{numbers.device(n)}" goto into_{n}' for n in (*numbers.paths, TWIN)),
            # A tunnel whose path has no route must not borrow another path.
            *(f'{outer} {has_mark(plan, p.mark)} oifname != "{p.interface}" drop' for p in paths),
            f"ip daddr {RELAY_INSIDE} drop",
        ],
    }
    for number in (*numbers.paths, TWIN):
        chains[f"by_{number}"] = [f"{set_mark(plan, numbers.route_mark(number))} accept"]
        chains[f"into_{number}"] = [
            *([] if number == TWIN else [f"counter name tunnel_{number}"]),
            *(f"{IP[v]} saddr set {inner_address(v, router, number)}" for v in VERSIONS),
        ]
    return chains


def _flows(numbers: TunnelNumbers) -> Chains:
    mode = tracking(numbers.plan)
    devices = numbers.devices
    is_call = f"ct mark & {numbers.twice:#x} != 0"
    demotion = f"update @paces {{ ct id {_HEAVY} }} ct mark set ct mark & {_without(numbers.twice)}"
    either_way = [
        "counter name flows",
        *(
            f"meta nfproto ipv{v} tcp flags syn tcp option maxseg size set {_SEGMENT[v]}"
            for v in VERSIONS
        ),
        f"{is_call} {demotion}",
    ]
    chains = {
        "prerouting": [
            hook("filter", "prerouting", LATE + 1),
            f"iifname {devices} ct state invalid drop",
            f"ct mark & {numbers.pin_mask:#x} != {numbers.pin:#x} accept",
            f"iifname {devices} goto inward",
            "goto outward",
        ],
        "output": [
            hook("route", "output", LATE + 1),
            f"{has_mark(numbers.plan, numbers.outer_mark(TWIN))} goto first",
            f"{numbers.is_pinned} goto outward",
        ],
        "inward": [
            *either_way,
            f"{is_call} counter name calls_received",
            "goto count_received",
        ],
        "outward": [
            *either_way,
            f"{is_call} counter name calls_sent jump twice",
            "jump count_sent",
            *mode.by_hash(TUNNEL_BINS, "{} vmap @bins"),
        ],
    }
    for way in WAYS:
        chains[f"count_{way}"] = list(mode.by_hash(TUNNEL_BINS, f"{{}} @{way} return"))
    return chains


def _proving(numbers: TunnelNumbers) -> Chains:
    """A firewall may know only the real paths' interfaces. So a flow's packets are counted before
    and after the owner's `forward` chains, until one has passed them in each direction."""
    mask = numbers.pin_mask
    ways = {"reply": numbers.heard, "original": numbers.passed}
    unproven = {
        bit: f"ct mark & {mask | bit:#x} == {numbers.pin:#x} ct direction {way}"
        for way, bit in ways.items()
    }
    return {
        "before_filters": [
            hook("filter", "forward", -_AROUND_OWNERS_FILTERS),
            *(f"{match} counter name unproven" for match in unproven.values()),
        ],
        "after_filters": [
            hook("filter", "forward", _AROUND_OWNERS_FILTERS),
            *(
                f"{match} counter name proven ct mark set ct mark | {bit:#x}"
                for bit, match in unproven.items()
            ),
        ],
    }


def _ports(numbers: TunnelNumbers, relay: RelaySection) -> Iterator[str]:
    """Rules for a connection from outside. Whether it may pass is up to the owner's firewall."""
    pin = numbers.pin | numbers.heard | numbers.passed
    pinning = f"ct mark set ct mark & {_without(numbers.plan.mask)} | {pin:#x}"
    yield f"iifname != {numbers.devices} accept"
    yield f"ip saddr {RELAY_INSIDE} accept"
    for forward in relay.forward:
        address, port = forward.to
        host = str(address) if address.version == 4 else f"[{address}]"
        yield (
            f"meta nfproto ipv{address.version} {forward.protocol} dport {forward.port} {pinning}"
            f" dnat {IP[address.version]} to {host}:{port}"
        )
    yield "drop"


def _without(bits: int) -> str:
    return f"{~bits & 0xFFFFFFFF:#x}"
