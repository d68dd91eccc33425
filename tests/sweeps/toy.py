"""An engine that costs nothing, logs its runs, and can be made to wait.

`python -m tests.sweeps.toy ARGUMENTS` is `flowsplit ARGUMENTS` with this engine added.
"""

import os
import random
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from flowsplit.core.errors import within
from flowsplit.core.results import Result
from flowsplit.core.specs import split_spec

REFERENCE = "tests.sweeps.toy:toy"


@dataclass(frozen=True)
class Row:
    name: str
    error: float
    cost: float | None


@dataclass(frozen=True)
class Rows(Result):
    ROWS = "policies"

    policies: tuple[Row, ...]


def draw(level, noise, seed):
    return level + noise * random.Random(seed).gauss()


def toy(
    source: str | Path | None = None,
    *,
    level: float = 1,
    noise: float = 0.1,
    policies: Sequence[str] = ("a",),
    label: str = "",
    folder: str = "",
    seed: int = 0,
    progress,
) -> Rows:
    """Levels above 2 wait while `folder` has a file named `closed`."""
    within("level", level, 0, 100)
    progress(0.0)
    if folder:
        with Path(folder, "log").open("a") as log:
            log.write(f"{os.getpid()} {level} {seed}\n")
        deadline = time.monotonic() + 200
        while level > 2 and Path(folder, "closed").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
    value = draw(level + (float(Path(source).read_text()) if source else 0), noise, seed)
    rows = []
    for spec in policies:
        options = split_spec(spec)[1]
        price = options.get("price")
        rows.append(Row(spec, value + float(options.get("lag", 0)), price and float(price)))
    return Rows(tuple(rows))


def logged(folder):
    """Process, level and seed of each run that has begun."""
    log = folder / "log"
    lines = log.read_text().splitlines() if log.exists() else []
    return [tuple(map(int, line.split())) for line in lines]


if __name__ == "__main__":
    from flowsplit.cli.main import main
    from flowsplit.sweeps.engines import ENGINES

    ENGINES["toy"] = REFERENCE
    main()
