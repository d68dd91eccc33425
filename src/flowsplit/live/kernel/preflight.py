"""What would keep the balancer from working here, found before anything is changed."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from flowsplit.core.errors import InputError
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.numbering import MAIN_PRIORITY
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.rules import ROUTER, label, shadowed
from flowsplit.live.kernel import routing
from flowsplit.live.kernel.links import NO_GATEWAY, PROTOCOL, Links, drops_replies
from flowsplit.live.kernel.ruleset import SIGNATURE
from flowsplit.live.kernel.system import KernelError, ip_show, ip_versions, sysctl

_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}
_FORWARDING = {4: "ipv4/ip_forward", 6: "ipv6/conf/all/forwarding"}

# `mark` and whatever nft prints after it that is made of numbers and operators, which for
# iptables-nft's rules are words.
_MARK_EXPRESSION = re.compile(r"\bmark(?:[ &|^=!{},]|(?:set|v?map|and|x?or)\b|0x[0-9a-f]+)+")
# The usual way to restore a connection's mark. On a first packet it writes zero over ours.
_WHOLE_MARK = re.compile(
    r"^\s*(?:counter packets \d+ bytes \d+ )?meta mark set ct mark", re.MULTILINE
)


class Finding(NamedTuple):
    cause: str
    fix: str
    fatal: bool = True

    def __str__(self) -> str:
        return f"{self.cause}. {self.fix}"


def refuse(findings: list[Finding]) -> None:
    """Raise one error that names every fatal finding."""
    fatal = [finding for finding in findings if finding.fatal]
    if len(fatal) == 1:
        raise InputError(fatal[0].cause, fix=fatal[0].fix)
    if fatal:
        raise InputError("this router is not ready:" + "".join(f"\n- {f}" for f in fatal))


def privileges() -> list[Finding]:
    held = int(Path("/proc/self/status").read_text().partition("CapEff:")[2].split()[0], 16)
    lacking = " and ".join(name for name, bit in _CAPABILITIES.items() if not held >> bit & 1)
    fix = "Run as root, or with the systemd unit; only --dry-run needs no privilege."
    return [Finding(f"this process lacks {lacking}", fix)] if lacking else []


def examine(plan: Plan, links: Links, tables: Mapping[str, str], resuming: bool) -> list[Finding]:
    """`tables` is the nftables ruleset. If `resuming`, what bears our protocol number is ours."""
    found = [
        *_interfaces(plan, links),
        *_forwarding(plan, links),
        *_reverse_path(plan, links),
        *_rule_clashes(plan, resuming),
        *_table_clashes(plan, resuming),
        *_ruleset_clashes(plan, tables),
        *_networkd(),
        *_idle_rules(plan),
        *_program(plan),
    ]
    return list(dict.fromkeys(found))


def _interfaces(plan: Plan, links: Links) -> Iterator[Finding]:
    none_exists = not any(link.ifindex for link in links.values())
    for path in plan.paths:
        own = [links[path.name, version] for version in VERSIONS]
        if not own[0].ifindex:
            fix = "Name one that `ip link` shows." if none_exists else "It is down until there is."
            yield Finding(f"path {path.name} has no interface {path.interface}", fix, none_exists)
        elif all(link.fault == NO_GATEWAY for link in own):
            cause = f"path {path.name} has no gateway, nor {path.interface} a default route"
            yield Finding(cause, "Add gateway = ..., or wait for DHCP.", False)
        elif path.config.probe is None and any(link.routable and not link.probes for link in own):
            cause = f"path {path.name} has no gateway to probe, so only its carrier is watched"
            yield Finding(cause, "Add probe = ..., with an address at its far end.", False)
    for name in plan.config.lan or ():
        if not Path("/proc/sys/net/ipv4/conf", name).exists():
            yield Finding(f"lan names {name}, which does not exist", "Check `ip link`.", False)


def _forwarding(plan: Plan, links: Links) -> Iterator[Finding]:
    used = {version for (_, version), link in links.items() if link.routable}
    expected = used or {4}  # before DHCP or PPP has brought any path up
    off = sorted(version for version in expected if not sysctl(_FORWARDING[version]))
    for version in off if plan.config.lan != () else ():
        setting = _FORWARDING[version].replace("/", ".")
        fix = f"Run sysctl net.{setting}=1, or set lan = [] to balance only local traffic."
        yield Finding(f"IPv{version} forwarding is off", fix, len(off) == len(used))


def _reverse_path(plan: Plan, links: Links) -> Iterator[Finding]:
    for path in plan.paths:
        link = links[path.name, 4]
        folder = path.interface if link.ifindex else "default"
        only_ipv6 = links[path.name, 6].routable and not link.routable
        if drops_replies(plan, folder) and not only_ipv6:
            # An interface's own setting is lost whenever PPP dials again.
            lasting = "net.ipv4.conf.all.src_valid_mark=1"
            setting = lasting if plan.config.pins else f"net/ipv4/conf/{folder}/rp_filter=2"
            cause = f"strict rp_filter would drop replies that arrive on {path.interface}"
            yield Finding(cause, f"Run sysctl {setting}.", link.routable)


def _rule_clashes(plan: Plan, resuming: bool) -> Iterator[Finding]:
    kernel = plan.config.kernel
    for rule, tagged in routing.all_rules():
        name = f"ip rule {rule.priority}"
        if tagged and resuming and rule.table in kernel.tables:
            continue
        if rule.priority in kernel.priorities:
            if not (tagged and resuming):
                key = "last_priority" if rule.priority == kernel.last_priority else "priority"
                yield Finding(f"{name} is taken", f"Choose another {key} under [kernel].")
        elif rule.table in kernel.tables:
            yield Finding(f"{name} uses table {rule.table}", _choose("first_table"))
        elif (rule.mark if rule.mask == 0xFFFFFFFF else rule.mask) & plan.mask:
            yield Finding(f"{name} uses mark bits in {plan.mask:#x}", _choose("mark_mask"))
        elif kernel.priority < rule.priority < MAIN_PRIORITY and not tagged:
            cause = f"{name} comes after ours, so balanced traffic will bypass it"
            yield Finding(cause, f"If it must apply, put it before {kernel.priority}.", False)


def _table_clashes(plan: Plan, resuming: bool) -> Iterator[Finding]:
    for version in ip_versions():
        for path in plan.paths:
            try:
                routes = ip_show(f"-{version}", "route", "show", "table", str(path.table))
            except KernelError:  # no such table
                continue
            if any(route.get("protocol") != PROTOCOL or not resuming for route in routes):
                yield Finding(f"routing table {path.table} is in use", _choose("first_table"))


def _ruleset_clashes(plan: Plan, tables: Mapping[str, str]) -> Iterator[Finding]:
    for name, text in tables.items():
        if name != f"inet {plan.table}":
            if marks_used(text) & plan.mask:
                cause = f"the nftables table {name} uses mark bits in {plan.mask:#x}"
                yield Finding(cause, _choose("mark_mask"))
            if _WHOLE_MARK.search(text):
                cause = f"the nftables table {name} overwrites every packet's mark, and so ours"
                yield Finding(
                    cause, "Put `ct mark != 0` before its `meta mark set ct mark`.", False
                )
        elif SIGNATURE not in text:
            cause = f"the nftables table {name} is someone else's"
            yield Finding(cause, "Give this instance another name = ...")


def _idle_rules(plan: Plan) -> Iterator[Finding]:
    config, earlier = plan.config, dict(shadowed(plan.config.rule))
    uplinks = {path.interface for path in plan.paths}
    for index, rule in enumerate(config.rule):
        origins = [
            name
            for name in rule.interface
            if (
                config.local is not False
                if name == ROUTER
                else name not in uplinks and (config.lan is None or name in config.lan)
            )
        ]
        balanced = [net for version in rule.versions for net in plan.destinations(version)]
        if not rule.versions:
            cause = "its addresses differ in IP version, or its protocol has no ports"
        elif rule.interface and not origins:
            cause = "no balanced traffic comes from its interface"
        elif not any(
            a.overlaps(b)
            for a in balanced
            for b in rule.destination or balanced
            if a.version == b.version
        ):
            cause = "its destinations are not among the balanced ones"
        elif index in earlier:
            first = label(earlier[index] + 1, config.rule[earlier[index]].name)
            cause = f"{first} takes all its traffic"
        else:
            continue
        yield Finding(
            f"{label(index + 1, rule.name)} can never match: {cause}",
            "Correct it, or remove it.",
            False,
        )


def _program(plan: Plan) -> Iterator[Finding]:
    if (command := plan.config.on_change) and not os.access(command[0], os.X_OK):
        yield Finding(f"on_change cannot run {command[0]}", "Check its path and mode.", False)


def _networkd() -> Iterator[Finding]:
    """By default it deletes other programs' rules and routes whenever it restarts."""
    if not Path("/run/systemd/netif/state").exists():
        return
    folders = [Path(root, "systemd") for root in ("/usr/lib", "/usr/local/lib", "/run", "/etc")]
    drop_ins = {f.name: f for folder in folders for f in folder.glob("networkd.conf.d/*.conf")}
    files = [
        *(f / "networkd.conf" for f in folders),
        *(drop_ins[name] for name in sorted(drop_ins)),
    ]
    text = "\n".join(f.read_text(errors="replace") for f in files if os.access(f, os.R_OK))
    settings = dict(re.findall(r"(?m)^\s*(ManageForeign\w+)\s*=\s*(\w+)", text))
    keys = ("ManageForeignRoutingPolicyRules", "ManageForeignRoutes")
    if on := [k for k in keys if settings.get(k, "").lower() not in ("no", "false", "off", "0")]:
        cause = "systemd-networkd will delete our rules and routes when it restarts"
        fix = f"Set {' and '.join(f'{key}=no' for key in on)} under [Network] in networkd.conf."
        yield Finding(cause, fix, False)


def marks_used(text: str) -> int:
    """The mark bits that nftables rules test or set."""
    used = 0
    for expression in _MARK_EXPRESSION.findall(text):
        for number in re.findall(r"0x([0-9a-f]+)", expression):
            bits = int(number, 16)
            # A mask of mostly ones names the bits that a rule leaves alone.
            used |= bits ^ 0xFFFFFFFF if bits.bit_count() > 16 else bits
    return used


def _choose(key: str) -> str:
    return f"Choose another {key} under [kernel]."
