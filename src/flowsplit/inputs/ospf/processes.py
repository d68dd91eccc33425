"""A printout of several OSPF processes or VRFs, which are separate networks, taken apart."""

import json
import re
from collections import defaultdict

from flowsplit.inputs.ospf import frrjson

# Cisco's and FRR's heading of each command's output. NX-OS and IOS XR add the VRF.
_PROCESS = re.compile(r"OSPF Router with ID.*\(Process ID ([^\s,)]+)(?:,? VRF ([^\s)]+))?")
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


def _by_process_in_json(printed: str) -> dict[str, str]:
    """Each instance of ospfd prints a document. With `vrf all`, that holds one for each VRF."""
    texts = defaultdict(list)
    for document in frrjson.documents(frrjson.closed(printed)):
        inner = [part for part in document.values() if isinstance(part, dict) and "vrfName" in part]
        for part in inner or [document]:
            name = part.get("ospfInstance") or part.get("vrfName", _MAIN[0])
            texts[str(name)].append(json.dumps(part))
    return {name: "\n".join(parts) for name, parts in texts.items()}
