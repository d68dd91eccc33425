"""The router config that `compare` prints for its recommendation."""

import tomli_w

from flowsplit.core.paths import Paths

_COMMENTS = {
    "mode": 'or "nat", if each path has its own provider',
    "seed": "give each router its own",
}


def config_lines(
    policy: str, paths: Paths, bins: int, interval: float, seed: int, fields: str
) -> list[str]:
    """A config for `flowsplit run`, in which only interfaces and gateways remain to be filled in.

    With these bins, seed and fields, the kernel hashes every flow as the replay did.
    """
    config: dict[str, object] = {"version": 1, "mode": "routed", "policy": policy, "bins": bins}
    config |= {"interval": float(interval), "seed": seed}
    if fields != "5-tuple":
        config["fields"] = fields
    config["path"] = [_path(paths, index) for index in range(len(paths.names))]
    return [_commented(line) for line in tomli_w.dumps(config, indent=2).rstrip().split("\n")]


def _path(paths: Paths, index: int) -> dict[str, object]:
    weight = float(paths.weights[index])
    place = {"interface": f"eth{index + 1}", "gateway": f"192.0.2.{index + 1}"}
    path: dict[str, object] = {"name": paths.names[index], **place}
    if paths.have_capacity:
        return path | {"capacity": f"{weight / 1e6:.12g}M"}
    return path | {"weight": int(weight) if weight.is_integer() else weight}


def _commented(line: str) -> str:
    comment = _COMMENTS.get(line.partition(" = ")[0])
    return f"{line}  # {comment}" if comment else line
