"""The router config that `compare` prints for its recommendation."""

import json

from flowsplit.core.paths import Paths


def config_lines(
    policy: str, paths: Paths, bins: int, interval: float, seed: int, fields: str
) -> list[str]:
    """A config for `flowsplit run`, in which only interfaces and gateways remain to be filled in.

    With these bins, seed and fields, the kernel hashes every flow as the replay did.
    """
    lines = [
        "version = 1",
        'mode = "routed"  # or "nat", if each path has its own provider',
        f"policy = {_quoted(policy)}",
        f"bins = {bins}",
        f"interval = {float(interval)!r}",
        f"seed = {seed}  # give each router its own",
    ]
    if fields != "5-tuple":
        lines.append(f"fields = {_quoted(fields)}")
    lines.append("path = [")
    for number, (name, weight) in enumerate(zip(paths.names, paths.weights, strict=True), 1):
        size = (
            f'capacity = "{weight / 1e6:.12g}M"' if paths.have_capacity else f"weight = {weight:g}"
        )
        place = f'interface = "eth{number}", gateway = "192.0.2.{number}"'
        lines.append(f"  {{name = {_quoted(name)}, {place}, {size}}},")
    return [*lines, "]"]


def _quoted(text: str) -> str:
    """A TOML string: JSON's escapes are valid there, but JSON leaves DEL as it is."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
