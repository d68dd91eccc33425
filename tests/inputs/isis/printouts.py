"""One made-up IS-IS network, printed as each vendor's router would."""

from ipaddress import IPv4Network
from typing import NamedTuple

from tests.inputs.ospf.printouts import Lan


class Packet(NamedTuple):
    system: str
    number: str  # of the pseudonode and the fragment, as in 00-01
    neighbours: list  # system, pseudonode, metric and the interface's address
    prefixes: list
    attached: int = 0
    overloaded: int = 0


def packets(parts, overloaded=(), attached=(), defaults=None):
    """The LSPs, with each router's last neighbour in a second fragment. Subnets are as in OSPF's
    printouts, and system IDs are in the order of the names."""
    neighbours = {}
    prefixes = {}
    found = []

    def add(router, to, pseudonode, metric, subnet, host):
        address = str(IPv4Network(subnet)[host])
        neighbours.setdefault(router, []).append((to, pseudonode, metric, address))
        prefixes.setdefault(router, []).append((subnet, metric))

    for n, part in enumerate(parts, 1):
        if isinstance(part, Lan):
            first = next(iter(part.costs))
            found.append(Packet(first, f"{n:02x}-00", [(r, "00", 0, "") for r in part.costs], []))
            for host, (router, metric) in enumerate(part.costs.items(), 1):
                add(router, first, f"{n:02x}", metric, f"10.1.{n}.0/24", host)
        else:
            add(part.one, part.other, "00", part.cost, f"10.0.{n}.0/30", 1)
            if part.cost_back is not None:
                add(part.other, part.one, "00", part.cost_back, f"10.0.{n}.0/30", 2)
    for router, metric in (defaults or {}).items():
        prefixes[router].append(("0.0.0.0/0", metric))
    for router, (*most, last) in neighbours.items():
        flags = (int(router in attached), int(router in overloaded))
        found.append(Packet(router, "00-00", most, prefixes[router], *flags))
        found.append(Packet(router, "00-01", [last], []))
    return sorted(found, key=lambda packet: packet[:2])


def system_ids(lsps):
    names = sorted({lsp.system for lsp in lsps})
    return {name: f"0000.0000.{10 * n:04x}" for n, name in enumerate(names, 1)}


def frr_text(lsps, level=2, area="49.0001"):
    ids = system_ids(lsps)
    lines = ["Area core:", f"IS-IS Level-{level} link-state database:"]
    for lsp in lsps:
        name = f"{lsp.system[:14]}.{lsp.number}"
        lines.append(
            f"{name:21}   154   0x00000003  0xbfda  1134  {lsp.attached}/0/{lsp.overloaded}"
        )
        if lsp.number == "00-00":
            lines += [f"  Area Address: {area}", f"  Hostname: {lsp.system}"]
        for system, pseudonode, metric, _ in lsp.neighbours:
            lines.append(f"  Extended Reachability: {ids[system]}.{pseudonode} (Metric: {metric})")
            lines.append(f"  MT Reachability: {ids[system]}.{pseudonode} (Metric: 7) ipv6-unicast")
        lines += [f"  Extended IP Reachability: {p} (Metric: {m})" for p, m in lsp.prefixes]
    return "\n".join([*lines, ""])


def xr_text(lsps, level=2, area="49.0001"):
    lines = [f"IS-IS core (Level-{level}) Link State Database"]
    for lsp in lsps:
        flags = f"{lsp.attached}/0/{lsp.overloaded}"
        lines.append(f"{lsp.system}.{lsp.number}    * 0x0000000d   0x0476   578  /*     {flags}")
        if lsp.number == "00-00":
            lines += [f"  Area Address:   {area}", f"  Hostname:       {lsp.system}"]
            lines.append("  MT:             IPv6 Unicast                                 1/0/1")
        for system, pseudonode, metric, address in lsp.neighbours:
            lines.append(f"  Metric: {metric:<10} IS-Extended {system}.{pseudonode}")
            lines += [f"    Interface IP Address: {address}"] if address else []
            lines.append(
                f"  Metric: 7          MT (IPv6 Unicast) IS-Extended {system}.{pseudonode}"
            )
        lines += [f"  Metric: {metric:<10} IP-Extended {prefix}" for prefix, metric in lsp.prefixes]
    return "\n".join([*lines, ""])


def ios_text(lsps):
    """With narrow metrics, and each header wrapped as after a long hostname."""
    text = xr_text(lsps).replace("IS-IS core (Level-2)", "Tag core:\nIS-IS Level-2")
    text = text.replace("MT (IPv6 Unicast) IS-Extended", "IS (MT-IPv6)").replace("-Extended", "")
    return text.replace("    * 0x", " \\\n        * 0x")


def nxos_text(lsps):
    lines = ["IS-IS Process: core LSP database VRF: default", "IS-IS Level-2 Link State Database"]
    for lsp in lsps:
        flags = f"{lsp.attached}/0/{lsp.overloaded}/3"
        lines.append(f"  {lsp.system}.{lsp.number}     0x000007CD   0xAD22    1199       {flags}")
        for system, pseudonode, metric, _ in lsp.neighbours:
            lines.append(f"    Extended IS   :  {system}.{pseudonode}     Metric : {metric}")
            lines.append(f"    MtExtend IS   :  {system}.{pseudonode}     Metric : 7")
        lines += [f"    Extended IP   :     {p}  Metric : {m}     (U)" for p, m in lsp.prefixes]
    return "\n".join([*lines, ""])


def junos_text(lsps):
    """With both styles of metric, as by default."""
    lines = ["IS-IS level 1 link-state database:", "", "IS-IS level 2 link-state database:"]
    for lsp in lsps:
        name = f"{lsp.system}.{lsp.number}"
        lines.append(f"{name} Sequence: 0x5, Checksum: 0x4c04, Lifetime: 982 secs")
        lines += [f"   IS neighbor: {s}.{p}      Metric:  {m:7}" for s, p, m, _ in lsp.neighbours]
        lines += [f"   IP prefix: {p}      Metric:  {m:7} Internal Up" for p, m in lsp.prefixes]
        flags = 3 + 8 * lsp.attached + 4 * lsp.overloaded
        lines.append(f"  Packet: LSP ID: {name}, Length: 122 bytes, Lifetime : 1198 secs")
        lines.append(f"    Checksum: 0x4c04, Sequence: 0x5, Attributes: {flags:#x} <L1 L2>")
        for system, pseudonode, metric, address in lsp.neighbours:
            node = f"{system}.{pseudonode}"
            lines.append(f"    IS neighbor: {node}, Internal, Metric: default {metric}")
            lines.append(f"    IS extended neighbor: {node}, Metric: default {metric}")
            lines += [f"      IP address: {address}"] if address else []
    return "\n".join([*lines, ""])


def arista_text(lsps):
    lines = ["IS-IS Instance: core VRF: default", "  IS-IS Level 2 Link State Database"]
    for lsp in lsps:
        flags = "DBOverload" if lsp.overloaded else ""
        lines.append(f"    {lsp.system}.{lsp.number}      443  65155  1095    146 L2 <{flags}>")
        lines += [
            f"      IS Neighbor     : {s}.{p}    Metric: {m}" for s, p, m, _ in lsp.neighbours
        ]
        lines += [f"      Reachability    : {p} Metric: {m} Type: 1 Up" for p, m in lsp.prefixes]
    return "\n".join([*lines, ""])


def huawei_text(lsps):
    ids = system_ids(lsps)
    lines = ["   Database information for ISIS(1)", "   Level-2 Link State Database"]
    for lsp in lsps:
        flags = f"{lsp.attached}/0/{lsp.overloaded}"
        lines.append(f"{ids[lsp.system]}.{lsp.number}*  0x0000000c 0xe880   1193   365   {flags}  ")
        lines += [f" HOST NAME    {lsp.system}"] if lsp.number == "00-00" else []
        lines += [f"+NBR  ID      {s}.{p}  COST: {m}" for s, p, m, _ in lsp.neighbours]
        for prefix, metric in lsp.prefixes:
            address, mask = IPv4Network(prefix).with_netmask.split("/")
            lines.append(f"+IP-Extended  {address:15} {mask:16} COST: {metric}")
    return "\n".join([*lines, ""])


VENDORS = (frr_text, xr_text, ios_text, nxos_text, junos_text, arista_text, huawei_text)
