"""One made-up network, printed as each vendor's router would."""

import json
import re
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple


class Wire(NamedTuple):
    """A point-to-point link. The n-th of a list has the subnet 10.0.n.0/30."""

    one: str
    other: str
    cost: int = 10
    cost_back: int | None = 10  # None if `other` does not list it
    area: int = 0


class Lan(NamedTuple):
    """The n-th of a list is 10.1.n.0/24, and its first router is the designated one."""

    costs: dict[str, int]
    area: int = 0


def advertisements(parts):
    """Routers' links, as (type, ID, data, cost), by area and router; and the shared networks."""
    routers = {}
    networks = []

    def add(area, router, *link):
        known = any(router == other for _, other in routers)
        loopback = [] if known else [("stub", router, "255.255.255.255", 0)]
        routers.setdefault((str(IPv4Address(area)), router), loopback).append(link)

    for n, part in enumerate(parts, 1):
        if isinstance(part, Lan):
            networks.append((str(IPv4Address(part.area)), f"10.1.{n}.1", list(part.costs)))
            for host, (router, cost) in enumerate(part.costs.items(), 1):
                add(part.area, router, "transit", f"10.1.{n}.1", f"10.1.{n}.{host}", cost)
            continue
        ends = ((part.one, part.other, part.cost), (part.other, part.one, part.cost_back))
        for host, (router, neighbour, cost) in enumerate(ends, 1):
            if cost is not None:
                add(part.area, router, "point", neighbour, f"10.0.{n}.{host}", cost)
            add(part.area, router, "stub", f"10.0.{n}.0", "255.255.255.252", cost or 10)
    return dict(sorted(routers.items())), networks


_FRR_LINKS = {
    "point": ("another Router (point-to-point)", "Neighboring Router ID", "neighborRouterId"),
    "transit": ("a Transit Network", "Designated Router address", "designatedRouterAddress"),
    "stub": ("Stub Network", "Net", "networkAddress"),
}


def frr_text(parts, prompt="r1# ", aged=()):
    routers, networks = advertisements(parts)
    banner = ["", f"       OSPF Router with ID ({next(iter(routers))[1]})", ""]
    lines = [f"{prompt}show ip ospf database router", *banner]
    last_area = None
    for (area, router), links in routers.items():
        if area != last_area:
            lines += ["", f"                Router Link States (Area {area})", ""]
        last_area = area
        lines += _frr_header("router", router, router, 24 + 12 * len(links), router in aged)
        lines += [f"   Number of Links: {len(links)}", ""]
        for kind, identifier, data, cost in links:
            what = "Network Mask" if kind == "stub" else "Router Interface address"
            lines += [
                f"    Link connected to: {_FRR_LINKS[kind][0]}",
                f"     (Link ID) {_FRR_LINKS[kind][1]}: {identifier}",
                f"     (Link Data) {what}: {data}",
                "      Number of TOS metrics: 0",
                f"       TOS 0 Metric: {cost}",
                "",
            ]
    lines += [f"{prompt}show ip ospf database network", *banner]
    for area, identifier, attached in networks:
        lines += [f"                Net Link States (Area {area})", ""]
        lines += _frr_header("network", identifier, attached[0], 24 + 4 * len(attached), False)
        lines += ["  Network Mask: /24", *(f"        Attached Router: {r}\n" for r in attached)]
    return "\n".join([*lines, prompt.strip(), ""])


def _frr_header(kind, identifier, router, length, aged):
    return [
        f"  LS age: {3600 if aged else 412}",
        "  Options: 0x2  : *|-|-|-|-|-|E|-",
        f"  LS Type: {kind}-LSA",
        f"  Link State ID: {identifier}",
        f"  Advertising Router: {router}",
        "  LS Seq Number: 80000009",
        f"  Length: {length}",
        "",
    ]


def cisco_text(parts, aged=()):
    text = frr_text(parts, "R1#", aged)
    for frr, cisco in {
        "age: 3600": "age: MAXAGE(3601)",
        "router-LSA": "Router Links",
        "network-LSA": "Network Links",
        "to: Stub": "to: a Stub",
        ") Net:": ") Network/subnet number:",
        "TOS metrics": "MTID metrics",
        "0 Metric:": "0 Metrics:",
        "Area 0.0.0.": "Area ",
    }.items():
        text = text.replace(frr, cisco)
    return text


def frr_json(parts, aged=()):
    routers, networks = advertisements(parts)
    by_area = {}
    for (area, router), links in routers.items():
        entries = {
            f"link{n}": {
                "linkType": _FRR_LINKS[kind][0],
                _FRR_LINKS[kind][2]: identifier,
                "networkMask" if kind == "stub" else "routerInterfaceAddress": data,
                "tos0Metric": cost,
            }
            for n, (kind, identifier, data, cost) in enumerate(links)
        }
        lsa = {"lsaAge": 3600 if router in aged else 5, "lsaType": "router-LSA"}
        lsa |= {"advertisingRouter": router, "numOfLinks": len(links), "routerLinks": entries}
        by_area.setdefault(area, []).append(lsa)
    shared = {}
    for area, identifier, attached in networks:
        lsa = {"lsaType": "network-LSA", "linkStateId": identifier, "networkMask": 24}
        lsa |= {"advertisingRouter": attached[0], "length": 24 + 4 * len(attached)}
        lsa["attchedRouters"] = {router: {"attachedRouterId": router} for router in attached}
        shared.setdefault(area, []).append(lsa)
    documents = ({"routerLinkStates": {"areas": by_area}}, {"networkLinkStates": {"areas": shared}})
    return "".join(f"[r1]# show\n{json.dumps(document, indent=2)}\n" for document in documents)


def junos_text(parts, aged=()):
    routers, networks = advertisements(parts)
    types = {"point": "PointToPoint (1)", "transit": "Transit (2)", "stub": "Stub (3)"}
    lines = ["me@r1> show ospf database extensive"]
    for (area, router), links in routers.items():
        age = 3600 if router in aged else 7
        lines += [
            f"    OSPF database, Area {area}",
            f"Router  *{router}  {router}  0x80000009  {age}  0x22 0x35b  {24 + 12 * len(links)}",
            f"  bits 0x0, link count {len(links)}",
        ]
        for kind, identifier, data, cost in links:
            lines += [f"  id {identifier}, data {data}, Type {types[kind]}"]
            lines += [f"    Topology count: 0, Default metric: {cost}"]
    for area, identifier, attached in networks:
        length = 24 + 4 * len(attached)
        lines += [
            f"    OSPF database, Area {area}",
            f"Network  {identifier}  {attached[0]}  0x80000001  7  0x22 0x2dc  {length}",
            "  mask 255.255.255.0",
            *(f"  attached router {router}" for router in attached),
        ]
    return "\n".join([*lines, ""])


def bird_text(parts, aged=()):
    routers, networks = advertisements(parts)
    lines = ["BIRD 2.0.12 ready."]
    for (area, router), links in routers.items():
        if router in aged:
            continue
        lines += ["", f"area {area}", "", f"\trouter {router}", "\t\tdistance 10"]
        for kind, identifier, data, cost in links:
            if kind == "point":
                lines.append(f"\t\trouter {identifier} metric {cost}")
            elif kind == "stub":
                lines.append(f"\t\tstubnet {IPv4Network((identifier, data))} metric {cost}")
            else:
                lines.append(f"\t\tnetwork {identifier[:-1]}0/24 metric {cost}")
    for area, identifier, attached in networks:
        lines += ["", f"area {area}", "", f"\tnetwork {identifier[:-1]}0/24"]
        lines += [f"\t\tdr {attached[0]}", "\t\tdistance 10"]
        lines += [f"\t\trouter {router}" for router in attached]
    other = ["", "other ASBRs", "\trouter 9.9.9.9", "\t\texternal 0.0.0.0/0 metric2 10000", ""]
    return "\n".join([*lines, *other])


def huawei_text(parts, aged=()):
    routers, networks = advertisements(parts)
    types = {"point": "P-2-P", "transit": "TransNet", "stub": "StubNet"}

    def header(area, kind, identifier, router, length, age=7):
        return [
            f"\t OSPF Process 1 with Router ID 10.255.0.1\n\t\t Area: {area}\n",
            f"  Type      : {kind}\n  Ls id     : {identifier}\n  Adv rtr   : {router}  ",
            f"  Ls age    : {age}\n  Len       : {length}\n  seq#      : 80000009",
        ]

    lines = ["<r1>display ospf lsdb router"]
    for (area, router), links in routers.items():
        age = 3600 if router in aged else 7
        lines += header(area, "Router", router, router, 24 + 12 * len(links), age)
        lines.append(f"  Link count: {len(links)}")
        for kind, identifier, data, cost in links:
            lines += [f"   * Link ID: {identifier}", f"     Data   : {data}"]
            lines += [f"     Link Type: {types[kind]}  ", f"     Metric : {cost}"]
    for area, identifier, attached in networks:
        lines += header(area, "Network", identifier, attached[0], 24 + 4 * len(attached))
        lines += [
            "  Net mask  : 255.255.255.0",
            *(f"     Attached Router    {r}" for r in attached),
        ]
    return "\n".join([*lines, ""])


def routeros_text(parts, aged=()):
    """Of version 7. The areas are named `zone-0.0.0.0` and so on."""
    routers, networks = advertisements(parts)
    types = {"point": "p2p", "transit": "network", "stub": "stub"}
    lines = ["Flags: S - self-originated, F - flushing, W - wraparound; D - dynamic"]

    def header(area, kind, identifier, router, age=7):
        return [
            f'\n{len(lines):2}  D instance=main area=zone-{area} type="{kind}" originator={router}',
            f"      id={identifier} sequence=0x80000009 age={age} checksum=0x62DA body=",
        ]

    for (area, router), links in routers.items():
        lines += header(area, "router", router, router, 3600 if router in aged else 7)
        lines.append("        options=E")
        lines += [f"            type={types[k]} id={i} data={d} metric={c}" for k, i, d, c in links]
    for area, identifier, attached in networks:
        lines += header(area, "network", identifier, attached[0])
        lines += [
            "        netmask=255.255.255.0",
            *(f"            router-id={r}" for r in attached),
        ]
    return "\n".join([*lines, ""])


def routeros_6_text(parts, aged=()):
    text = routeros_text(parts, aged).replace("zone-0.0.0.0", "backbone").replace('"', "")
    text = re.sub(r"(?m)^ ?\d+  D ", " ", text).replace("sequence=", "sequence-number=")
    for new, old in {"p2p": "Point-To-Point", "network": "Transit", "stub": "Stub"}.items():
        text = re.sub(rf"  type={new} id=(\S+) data=(\S+) metric=", rf"  {old} \1 \2 ", text)
    return text.replace("router-id=", "routerId=")


VENDORS = (
    *(frr_text, frr_json, cisco_text, junos_text, bird_text),
    *(huawei_text, routeros_text, routeros_6_text),
)


def random_parts(rng, areas):
    """Three routers in each area, with many ties. Two of the backbone's border each other area."""
    routers = [f"10.255.0.{n}" for n in range(1, 3 * max(areas, 2) + 1)]
    backbone = routers if areas == 1 else routers[:3]
    parts = [Lan({router: int(rng.integers(2, 5)) for router in backbone[:3]})]
    for area in range(areas):
        own = routers[3 * area : 3 * area + 3]
        members = [*own, *rng.choice(backbone, 2, replace=False).tolist()] if area else backbone
        pairs = [(members[n - 1], members[n]) for n in range(len(members))]
        pairs += [rng.choice(members, 2, replace=False).tolist() for _ in range(2)]
        parts += [Wire(*pair, *rng.integers(1, 5, 2).tolist(), area) for pair in pairs]
    return parts
