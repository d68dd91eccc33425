"""Makes the lab's paths behave as their lines do: capacity, queue, trace and loss."""

import subprocess
from collections.abc import Sequence

from flowsplit.inputs.lines import LEAST_RATE, Line
from flowsplit.lab.site import LabSite
from flowsplit.linux.system import program

_LEAST_BURST = 3028  # bytes: two frames


class Shaper:
    """A token bucket at each end of each path, with a drop-tail queue of `queue` seconds: one
    figure for all paths, or one for each."""

    def __init__(
        self, site: LabSite, lines: Sequence[Line], queue: float | Sequence[float]
    ) -> None:
        self._lines = dict(zip(site.paths, lines, strict=True))
        queues = queue if isinstance(queue, Sequence) else [queue] * len(lines)
        self._queues = dict(zip(site.paths, queues, strict=True))
        self._rates: dict[tuple[int, int], float] = {}
        nodes = (site.provider, site.router)
        for way, node in enumerate(nodes):
            node.run("tc", "-batch", "-", text=self._commands(way, 0.0))
        batch = (program("tc"), "-force", "-batch", "-")
        varying = nodes if any(line.series for line in lines) else ()
        self._pipes = [node.start(*batch, output=subprocess.DEVNULL).stdin for node in varying]
        for path, line in self._lines.items():
            if line.loss:
                lose(site, path, line.loss)

    def advance(self, now: float) -> None:
        for way, pipe in enumerate(self._pipes):
            if pipe and (commands := self._commands(way, now)):
                pipe.write(commands.encode())
                pipe.flush()

    def close(self) -> None:
        """Nothing is left to close: the tc processes end with their namespaces."""

    def _commands(self, way: int, now: float) -> str:
        """The tc commands that bring one direction up to date. A queue keeps its size in bytes."""
        commands = ""
        for path, line in self._lines.items():
            rate = max(line.rates(now)[way], LEAST_RATE)
            mean = (line.capacity, line.upload)[way]
            if self._rates.get((path, way)) != rate:
                self._rates[path, way] = rate
                burst = max(rate / 8 / 100, _LEAST_BURST)
                commands += (
                    f"qdisc replace dev {('line', 'wan')[way]}{path} root tbf rate {rate:.0f}bit"
                    f" burst {burst:.0f} limit {burst + mean / 8 * self._queues[path]:.0f}\n"
                )
        return commands


def lose(site: LabSite, path: int, part: float) -> None:
    """Have the provider drop this part of the path's packets each way, from now on."""
    table = f"table inet loss{path}"
    drop = "drop" if part == 1 else f"numgen random mod 1000000 < {part * 1e6:.0f} drop"
    chains = "".join(
        f'chain {hook} {{ type filter hook {hook} priority 0; {side} "line{path}" {drop}; }}; '
        for hook, side in (("prerouting", "iifname"), ("postrouting", "oifname"))
    )
    site.provider.run("nft", f"add {table}; delete {table}; {table} {{ {chains if part else ''}}}")
