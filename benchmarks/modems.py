"""Lines whose queues are all at the provider, so that the router's interfaces have none.

The cables must have a delay. A packet that crosses a bare veth from an IFB interface is passed over
by the other end's ingress hook.
"""

import subprocess

from flowsplit.inputs.lines import LEAST_RATE
from flowsplit.linux.system import program


class Modems:
    """A token bucket for each direction of each line, which holds `queue` seconds at its mean
    rate. With `pings_apart`, ICMP passes them by."""

    def __init__(self, site, lines, queue, pings_apart=False):
        self._lines = dict(zip(site.paths, lines, strict=True))
        self._queue = queue
        self._rates = {}
        provider = site.provider
        passing = "meta l4proto { 1, 58 } accept;" if pings_apart else ""
        for path in site.paths:
            for device, hook in ((f"down{path}", "egress"), (f"up{path}", "ingress")):
                provider.ip(f"link add name {device} up type ifb")
                place = f'type filter hook {hook} device "line{path}" priority 0;'
                chain = f'chain {device} {{ {place} {passing} fwd to "{device}"; }}'
                provider.run("nft", f"table netdev modems {{ {chain}; }}")
        provider.run("tc", "-batch", "-", text=self._commands(0.0))
        self._tc = provider.start(program("tc"), "-batch", "-", output=subprocess.DEVNULL).stdin

    def advance(self, now):
        if commands := self._commands(now):
            self._tc.write(commands.encode())
            self._tc.flush()

    def close(self):
        """Nothing is left to close: tc ends with its namespace."""

    def _commands(self, now):
        commands = ""
        for path, line in self._lines.items():
            means = (line.capacity, line.upload)
            for way, rate, mean in zip(("down", "up"), line.rates(now), means, strict=True):
                if self._rates.get((path, way)) != rate:
                    self._rates[path, way] = rate
                    sizes = f"burst {max(rate / 8 * 0.003, 3028):.0f}"
                    sizes += f" limit {mean / 8 * self._queue:.0f}"
                    bucket = f"tbf rate {max(rate, LEAST_RATE):.0f}bit {sizes}"
                    commands += f"qdisc replace dev {way}{path} root {bucket}\n"
        return commands
