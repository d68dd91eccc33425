"""What this machine's own files say about sysctls and systemd-networkd."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from flowsplit.live.config.findings import Finding

_SYSCTL_FILE = "/etc/sysctl.d/90-flowsplit.conf"
_ROOTS = ("/usr/lib", "/usr/local/lib", "/run", "/etc")  # the later win
_NETWORKD_FORWARDS = r"(?m)^\s*(IP(v[46])?Forward(ing)?|IPMasquerade)\s*=\s*(?!no|false|off|0)"


def lasting_fix(setting: str) -> str:
    """The words that tell an owner to make this `name=value` now and at every boot."""
    return f"Run `echo {setting} | sudo tee -a {_SYSCTL_FILE} && sudo sysctl -p {_SYSCTL_FILE}`"


def is_lost_at_boot(setting: str) -> bool:
    """Whether no file makes this setting at boot. Without systemd, there is no telling."""
    if not Path("/run/systemd/system").exists():
        return False
    name, _, value = setting.partition("=")
    files = [*_drop_ins("sysctl.d/*.conf"), Path("/etc/sysctl.conf")]
    spelling = name.replace(".", "[./]").replace("ip_forward", "(?:ip_forward|conf.all.forwarding)")
    if re.findall(rf"(?m)^\s*-?{spelling}\s*=\s*(\d+)", _text(files))[-1:] == [value]:
        return False
    networkd = _text([*_drop_ins("systemd/network/*.network"), *_networkd_files()])
    return not ("forward" in name and re.search(_NETWORKD_FORWARDS, networkd))


def networkd_findings() -> Iterator[Finding]:
    """A warning if systemd-networkd will delete our rules and routes, as it does by default."""
    if not Path("/run/systemd/netif/state").exists():
        return
    found = dict(re.findall(r"(?m)^\s*(ManageForeign\w+)\s*=\s*(\w+)", _text(_networkd_files())))
    keys = ("ManageForeignRoutingPolicyRules", "ManageForeignRoutes")
    if on := [key for key in keys if found.get(key, "").lower() not in ("no", "false", "off", "0")]:
        cause = "systemd-networkd will delete our rules and routes when it restarts"
        fix = f"Set {' and '.join(f'{key}=no' for key in on)} under [Network] in networkd.conf."
        yield Finding(cause, fix)


def _networkd_files() -> list[Path]:
    return [*_drop_ins("systemd/networkd.conf"), *_drop_ins("systemd/networkd.conf.d/*.conf")]


def _drop_ins(pattern: str) -> list[Path]:
    """The files that match, in the order in which systemd reads them."""
    by_name = {file.name: file for root in _ROOTS for file in Path(root).glob(pattern)}
    return [by_name[name] for name in sorted(by_name)]


def _text(files: list[Path]) -> str:
    return "\n".join(file.read_text(errors="replace") for file in files if os.access(file, os.R_OK))
