"""The router config that `compare` prints for its recommendation."""

from collections.abc import Sequence

import tomli_w

from flowsplit.core.paths import Paths


def config_lines(
    policy: str,
    paths: Paths,
    bins: int | None,
    interval: float,
    seed: int,
    fields: str,
    mode: str = "routed",
    uploads: Sequence[float | None] = (),
) -> list[str]:
    """A config for `flowsplit run`, in which only interfaces and gateways remain to be filled in.

    With these bins, seed and fields, the kernel hashes every flow as the replay did. A policy
    that places connections has no `bins`.
    """
    config: dict[str, object] = {"version": 1, "mode": mode, "policy": policy}
    if bins:
        config |= {"bins": bins, "interval": float(interval), "seed": seed}
    if fields != "5-tuple":
        config["fields"] = fields
    lines = [_commented(line) for line in tomli_w.dumps(config).rstrip().split("\n")]
    inline = (_inline(_path(paths, index, uploads)) for index in range(len(paths)))
    return [*lines, "path = [", *inline, "]"]


def _inline(table: dict[str, object]) -> str:
    """An inline table without TOML's usual spaces, so that a path fits 80 columns."""
    pairs = (tomli_w.dumps({key: value}).strip() for key, value in table.items())
    return "  {" + ", ".join(pair.replace(" = ", "=", 1) for pair in pairs) + "},"


def _path(paths: Paths, index: int, uploads: Sequence[float | None]) -> dict[str, object]:
    weight = float(paths.weights[index])
    place = {"interface": f"eth{index + 1}", "gateway": f"192.0.2.{index + 1}"}
    path: dict[str, object] = {"name": paths.names[index], **place}
    if paths.have_capacity:
        path["capacity"] = f"{weight / 1e6:.12g}M"
        if uploads and (upload := uploads[index]):
            path["upload"] = f"{upload / 1e6:.6g}M"
        return path
    return path | {"weight": int(weight) if weight.is_integer() else weight}


def _commented(line: str) -> str:
    return f"{line}  # give each router its own" if line.startswith("seed = ") else line
