"""A printout of several OSPF processes or VRFs, which are separate networks, taken apart."""

import json
import re
from collections import defaultdict

from flowsplit.core.errors import InputError, unknown
from flowsplit.core.units import counted
from flowsplit.inputs.ospf import frrjson
from flowsplit.inputs.ospf.gaps import some_of

# Cisco's and FRR's heading of each command's output. NX-OS, IOS XR and Arista add the VRF.
_PROCESS = re.compile(
    r"OSPF Router with ID.*\((?:Process|Instance) ID ([^\s,)]+)(?:[,) (]+VRF ([^\s)]+))?"
)
_HUAWEI_PROCESS = re.compile(r"OSPF Process (\d+) with Router ID")
_ROUTEROS_INSTANCE = re.compile(r'\binstance=(?:"([^"]+)"|(\S+))')  # in each LSA's first line
# These stand before that heading in FRR's output, and before the areas in Junos's.
_VRF = re.compile(r"^\s*(?:VRF Name|OSPF Instance|Instance): +(\S+)")
_PROMPT = re.compile(r"[#>$] *(?:sho?w?|vtysh) ")
_MAIN = ("default", "master")  # FRR's and Junos's names for no VRF


def by_process(printed: str) -> dict[str, str]:
    """The text of each process, by its number or its VRF's name. Without those it is "default".

    Each text keeps the lines of the others, blank, so that errors name the right ones.
    """
    if frrjson.recognises(printed) and ('"vrfName"' in printed or '"ospfInstance"' in printed):
        return _by_process_in_json(printed)
    lines = printed.split("\n")
    owners = []
    name = _MAIN[0]
    for line in lines:
        if heading := _PROCESS.search(line):
            number, vrf = heading.groups()
            name = number if vrf in (None, *_MAIN) else f"{number}/{vrf}"
        elif heading := _HUAWEI_PROCESS.search(line):
            name = heading[1]
        elif heading := _ROUTEROS_INSTANCE.search(line):
            name = heading[1] or heading[2]
        elif heading := _VRF.search(line):
            name = _MAIN[0] if heading[1] in _MAIN else heading[1]
        elif _PROMPT.search(line):
            name = _MAIN[0]
        owners.append(name)
    return {
        name: "\n".join(
            line if owner == name else "" for line, owner in zip(lines, owners, strict=True)
        )
        for name in dict.fromkeys(owners)
    }


def chosen_process(routers: dict[str, int], process: str | None, plural: str) -> str:
    """The one that was asked for, or the only one. `routers` has the size of each."""
    if process is not None:
        if process not in routers:
            raise unknown("process", process, routers)
        return process
    if len(routers) == 1:
        return next(iter(routers))
    choices = (f"{name} ({counted(count, 'router')})" for name, count in routers.items())
    raise InputError(
        f"this holds {len(routers)} {plural}, which are separate networks",
        fix=f"Choose one with --process: {some_of(choices)}.",
    )


def _by_process_in_json(printed: str) -> dict[str, str]:
    """Each instance of ospfd prints a document. With `vrf all`, that holds one for each VRF."""
    texts = defaultdict(list)
    for document in frrjson.documents(frrjson.closed(printed)):
        inner = [part for part in document.values() if isinstance(part, dict) and "vrfName" in part]
        for part in inner or [document]:
            name = part.get("ospfInstance") or part.get("vrfName", _MAIN[0])
            texts[str(name)].append(json.dumps(part))
    return {name: "\n".join(parts) for name, parts in texts.items()}
