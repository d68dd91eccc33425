"""What would keep the balancer from working on this machine, found before anything is changed."""

import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import suppress

from flowsplit.core.errors import InputError
from flowsplit.linux import netlink, routes
from flowsplit.linux.devices import reverse_path_filter
from flowsplit.linux.marks import mark_use
from flowsplit.linux.nftread import NftTable, read_tables
from flowsplit.linux.system import KernelError, find_program, missing_capabilities, sysctl
from flowsplit.linux.values import MAIN_PRIORITY, PROTOCOL, Device
from flowsplit.live.apply.table.layout import SIGNATURE, standby_name
from flowsplit.live.commands import settings
from flowsplit.live.config.findings import Finding, config_warnings
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.tunnels import TUNNEL_PROTOCOL, tunnel_table
from flowsplit.live.decide.health.uplinks import Fault, Links, find_links
from flowsplit.live.decide.observation import Survey
from flowsplit.live.observe.survey import take_survey

_FORWARDING = {4: "ipv4/ip_forward", 6: "ipv6/conf/all/forwarding"}
_PATIENCE = 10.0  # seconds for dnsmasq to print its version, even in an emulator


def require_privileges() -> None:
    if lacking := missing_capabilities():
        fix = "Run as root, or with the systemd unit; only --dry-run needs no privilege."
        raise InputError(f"this process lacks {' and '.join(lacking)}", fix=fix)


def refuse(findings: list[Finding]) -> None:
    """Raise one error that names every fatal finding."""
    fatal = [finding for finding in findings if finding.fatal]
    if len(fatal) == 1:
        raise InputError(fatal[0].cause, fix=fatal[0].fix)
    if fatal:
        raise InputError("this router is not ready:" + "".join(f"\n- {f}" for f in fatal))


def examine(plan: Plan, resuming: bool, unattended: bool = False) -> list[Finding]:
    """All that stands in the plan's way on this machine, or deserves a warning.

    If `resuming`, what bears our protocol number is ours. An `unattended` start, as at boot, is
    stopped only by a clash: the rest may come right later, and the daemon then follows."""
    survey = take_survey()
    links = find_links(plan, survey)
    passing = [
        *_interfaces(plan, survey, links),
        *_forwarding(plan, links),
        *_reverse_path(plan, survey, links),
    ]
    with netlink.Netlink(netlink.NETFILTER) as kernel:
        tables = {} if missing_capabilities() else read_tables(kernel)
        resuming = resuming or any(t.name == plan.table and tables[t] == SIGNATURE for t in tables)
        clashes = [
            *_rule_clashes(plan, resuming),
            *_table_clashes(plan, resuming),
            *_ruleset_clashes(plan, tables),
        ]
    found = [
        *(finding._replace(fatal=finding.fatal and not unattended) for finding in passing),
        *clashes,
        *settings.networkd_findings(),
        *config_warnings(plan),
        *_programs(plan),
    ]
    return list(dict.fromkeys(found))


def _interfaces(plan: Plan, survey: Survey, links: Links) -> Iterator[Finding]:
    none_exists = not any(link.ifindex for link in links.values())
    for path in plan.paths:
        own = [links[path.slot, version] for version in VERSIONS]
        if not own[0].ifindex:
            fix = "Name one that `ip link` shows." if none_exists else "It is down until there is."
            yield Finding(f"path {path.name} has no interface {path.interface}", fix, none_exists)
        elif all(link.fault is Fault.NO_GATEWAY for link in own):
            cause = f"path {path.name} has no gateway, nor {path.interface} a default route"
            yield Finding(cause, "Add gateway = ..., or wait for DHCP.")
        elif path.config.probe is None and any(link.routable and not link.probes for link in own):
            cause = f"path {path.name} has no gateway to probe, so only its carrier is watched"
            yield Finding(cause, "Add probe = ..., with an address at its far end.")
    for name in plan.config.lan or ():
        if name not in survey.devices:
            yield Finding(f"lan names {name}, which does not exist", "Check `ip link`.")
    addressed = {d.name for d in survey.devices.values() if any(a.usable for a in d.addresses)}
    if plan.config.lan is None and addressed and addressed <= {p.interface for p in plan.paths}:
        fix = "If one of the paths is the LAN, remove it. If there is no LAN, write lan = []."
        yield Finding("every interface with an address is a path, so none is left as the LAN", fix)


def _forwarding(plan: Plan, links: Links) -> Iterator[Finding]:
    if plan.config.lan == ():
        return
    used = {version for (_, version), link in links.items() if link.routable}
    expected = sorted(used or {4})  # before DHCP or PPP has brought any path up
    off = [version for version in expected if not sysctl(_FORWARDING[version])]
    for version in expected:
        setting = f"net.{_FORWARDING[version].replace('/', '.')}=1"
        if version in off:
            fix = f"{settings.lasting_fix(setting)}, or set lan = [] to balance only local traffic."
            yield Finding(f"IPv{version} forwarding is off", fix, len(off) == len(used))
        elif settings.is_lost_at_boot(setting):
            cause = f"IPv{version} forwarding is on, but no file seems to turn it on at boot"
            yield Finding(cause, f"{settings.lasting_fix(setting)}.")


def _reverse_path(plan: Plan, survey: Survey, links: Links) -> Iterator[Finding]:
    strict, by_mark = reverse_path_filter("default")
    to_come = Device("default", 0, strict_filter=strict, filter_by_mark=by_mark)
    for path in plan.paths:
        link = links[path.slot, 4]
        device = survey.devices.get(path.interface, to_come)
        only_ipv6 = links[path.slot, 6].routable and not link.routable
        setting = plan.mode.filter_setting(device.name)
        fix = f"{settings.lasting_fix(setting)}."
        if plan.mode.drops_replies(device) and not only_ipv6:
            cause = f"strict rp_filter would drop replies that arrive on {path.interface}"
            yield Finding(cause, fix, link.routable)
        elif device.strict_filter and not only_ipv6 and settings.is_lost_at_boot(setting):
            yield Finding(
                "strict rp_filter needs a setting that no file seems to make at boot", fix
            )


def _rule_clashes(plan: Plan, resuming: bool) -> Iterator[Finding]:
    kernel = plan.config.kernel
    for rule in routes.read_rules():
        name = f"ip rule {rule.priority}"
        tagged = rule.protocol in (PROTOCOL, TUNNEL_PROTOCOL)
        if (
            tagged
            and resuming
            and (rule.table in kernel.tables or rule.priority in kernel.priorities)
        ):
            continue
        if rule.priority in kernel.priorities:
            key = "last_priority" if rule.priority == kernel.last_priority else "priority"
            yield _clash(f"{name} is taken", key)
        elif rule.table in kernel.tables:
            yield _clash(f"{name} uses table {rule.table}", "first_table")
        elif (rule.mark if rule.mask == 0xFFFFFFFF else rule.mask) & plan.mask:
            yield _clash(f"{name} uses mark bits in {plan.mask:#x}", "mark_mask")
        elif kernel.priority < rule.priority < MAIN_PRIORITY and not tagged:
            cause = f"{name} comes after ours, so balanced traffic will bypass it"
            yield Finding(cause, f"If it must apply, put it before {kernel.priority}.")


def _table_clashes(plan: Plan, resuming: bool) -> Iterator[Finding]:
    for path in plan.paths:
        hops = routes.read_routes(table=path.table)
        if any(hop.protocol != PROTOCOL or not resuming for hop in hops):
            yield _clash(f"routing table {path.table} is in use", "first_table")


def _ruleset_clashes(plan: Plan, tables: dict[NftTable, str]) -> Iterator[Finding]:
    for table, comment in tables.items():
        name = f"the nftables table {table.title}"
        is_main = table.title in (f"inet {plan.table}", f"inet {standby_name(plan.table)}")
        if is_main or table.name == tunnel_table(plan.config.name):
            if comment != SIGNATURE:
                fix = "Give this instance another name = ..."
                yield Finding(f"{name} is someone else's", fix, fatal=True)
            continue
        with suppress(KernelError):  # it has just been deleted
            use = mark_use(table)
            if use.bits & plan.mask:
                yield _clash(f"{name} uses mark bits in {plan.mask:#x}", "mark_mask")
            if use.overwrites:
                fix = "Put `ct mark != 0` before its `meta mark set ct mark`."
                yield Finding(f"{name} overwrites every packet's mark, and so ours", fix)


def _programs(plan: Plan) -> Iterator[Finding]:
    if (command := plan.config.on_change) and not os.access(command[0], os.X_OK):
        fix = "Check its path and mode. The service cannot see /home, /root or /tmp."
        yield Finding(f"on_change cannot run {command[0]}", fix)
    if plan.config.domains and not _dnsmasq_fills_sets():
        cause = "rules by domain need a dnsmasq that was built with nftset, and there is none here"
        yield Finding(cause, "Look for nftset in `dnsmasq --version`.")


def _dnsmasq_fills_sets() -> bool:
    with suppress(OSError, subprocess.SubprocessError):
        if dnsmasq := find_program("dnsmasq"):
            printed = subprocess.check_output([dnsmasq, "--version"], timeout=_PATIENCE)
            return bool(re.search(rb"\snftset\b", printed))  # and not no-nftset
    return False


def _clash(cause: str, key: str) -> Finding:
    return Finding(cause, f"Choose another {key} under [kernel].", fatal=True)
