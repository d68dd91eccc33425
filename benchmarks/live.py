"""The router daemon, in throwaway namespaces.

    python benchmarks/live.py [--small] [balance] [nat] [failover] [cpu] [soak] [forwarding]

Needs iperf3 besides what `flowsplit lab` needs.
"""

import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from statistics import fmean, median

import numpy as np
from measure import show

from flowsplit.live.lab.experiment import run_lab
from flowsplit.live.lab.namespaces import Sandbox
from flowsplit.live.lab.site import SERVER, Site, path_lines, uplink_address
from flowsplit.live.lab.traffic import Generator, lasting_flows

SMALL = "--small" in sys.argv
SEEDS = range(1 if SMALL else 3)


def spread(values, form):
    return f"{fmean(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit("gave up waiting")
        time.sleep(0.002)


@contextmanager
def router(mode, *settings, paths=4):
    """A site and its daemon, with 1,024 bins and every other default unless `settings` differ."""
    with Sandbox() as sandbox, tempfile.TemporaryFile() as log:
        site = Site(sandbox, paths, routed=mode == "routed")
        sections = [line for path in site.paths for line in path_lines(path)]
        config = site.write_config(["version = 1", f'mode = "{mode}"', *settings, *sections])
        yield site, site.start_daemon(config, log)


def send_traffic(site, seconds, each_tick=lambda now: None):
    demands = lasting_flows(100, 20e6, np.random.default_rng(0))
    with closing(Generator(site, demands, download=True)) as generator:
        start = time.monotonic()
        while (now := time.monotonic() - start) < seconds:
            generator.advance(now)
            each_tick(now)
            time.sleep(0.02)


def balance():
    """24 flows, 166 Mbit/s in all, on four paths of 50 Mbit/s."""
    timing = {"warmup": 1, "duration": 1} if SMALL else {}
    for runs in zip(*(run_lab(seed=seed, **timing).runs for seed in SEEDS), strict=True):
        show(f"{runs[0].name}: inaccuracy", spread([run.inaccuracy for run in runs], ".2%"))
        delivered = [run.goodput / run.offered for run in runs]
        show(f"{runs[0].name}: goodput over offered", spread(delivered, ".1%"))


def _nat_run(policy, seed):
    timing = {"warmup": 1, "duration": 1} if SMALL else {"warmup": 15, "duration": 55}
    paths = "5M,10M,15M,20M"
    lab = run_lab(mode="nat", paths=paths, policies=policy, baseline=False, seed=seed, **timing)
    return lab.runs[0].inaccuracy


def nat():
    """100 downloads at a time, of 20 s on average. `table` assigns them at weighted random."""
    with ProcessPoolExecutor(2 * len(SEEDS)) as pool:  # each run mostly sleeps
        pending = [[pool.submit(_nat_run, p, s) for s in SEEDS] for p in ("table", "steady")]
        random, steady = ([run.result() for run in runs] for runs in pending)
    show("nat, weighted random: inaccuracy", spread(random, ".2%"))
    show("nat, steady: inaccuracy", spread(steady, ".2%"))
    show("nat, steady over weighted random", f"{fmean(steady) / fmean(random):.2f}")


def _outage(site, ports, fail):
    """Seconds from `fail` until a UDP flow that was pinned to path 2 arrives by path 1."""
    with ExitStack() as stack:
        near, far = (
            stack.enter_context(node.socket(socket.AF_INET, socket.SOCK_DGRAM))
            for node in (site.client, site.server)
        )

        def arrives_by(path):
            near.sendto(b"", (SERVER[4], port))
            with suppress(TimeoutError):
                return far.recvfrom(1)[1][0] == uplink_address(path, 4)

        far.bind(("", port := next(ports)))
        far.settimeout(0.005)
        while not arrives_by(2):  # try another flow
            near = stack.enter_context(site.client.socket(socket.AF_INET, socket.SOCK_DGRAM))
        start = time.monotonic()
        fail()
        wait_for(lambda: arrives_by(1))
        return time.monotonic() - start


def failover():
    """Detection has its defaults; only the recovery between trials is hurried."""
    rng, ports = np.random.default_rng(0), itertools.count(5000)
    drop = 'chain c { type filter hook prerouting priority 0; iifname "line2" drop; }'
    faults = {
        "carrier loss": (
            ("ip", "link", "set", "line2", "down"),
            ("ip", "link", "set", "line2", "up"),
        ),
        "silent failure": (("nft", f"table inet s {{ {drop}; }}"), ("nft", "delete table inet s")),
    }
    with router("nat", 'policy = "table"', "health = {up_after = 0, ramp = 0}", paths=2) as (
        site,
        _,
    ):
        site.provider.sysctl("ipv6/conf/all/keep_addr_on_down", 1)
        for name, (fail, mend) in faults.items():
            times = []
            for _ in range(1 if SMALL else 4):
                wait_for(
                    lambda: all(k.up for p in site.state().paths for k in p.links if k.gateway)
                )
                time.sleep(rng.uniform(0, 1))  # any moment between probes
                times.append(_outage(site, ports, lambda fail=fail: site.provider.run(*fail)))
                wait_for(lambda: not site.state().paths[1].links[0].up)
                site.provider.run(*mend)
            show(f"failover after {name}, s", spread(times, ".2f"))


def _cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")  # with its children's


def cpu():
    """Four paths on both IP versions, 1,024 bins, 100 flows."""
    seconds = 2 if SMALL else 12
    cases = {"routed": ("routed",), "nat, tighter": ("nat", 'balance = "tighter"')}
    for name, settings in cases.items():
        with router(*settings) as (site, daemon):
            before = _cpu_seconds(daemon.pid)
            send_traffic(site, seconds)
            show(
                f"daemon, {name}: part of a core",
                f"{(_cpu_seconds(daemon.pid) - before) / seconds:.2%}",
            )


def soak():
    """At 50 intervals a second, with a reload, a flushed ruleset or a flap twice a second."""
    seconds, sizes = 4 if SMALL else 30, []
    with router("nat", "interval = 0.02", "health = {up_after = 0, ramp = 0.5}") as (site, daemon):
        upsets = itertools.cycle(
            (
                lambda: daemon.send_signal(signal.SIGHUP),
                lambda: site.router.run("nft", "flush ruleset"),
                lambda: site.router.ip("link set wan4 down"),
                lambda: site.router.ip("link set wan4 up"),
            )
        )

        def upset(now):
            if now >= len(sizes) / 2:
                pages = int(Path(f"/proc/{daemon.pid}/statm").read_text().split()[1])
                sizes.append(pages * os.sysconf("SC_PAGESIZE") / 1e6)
                next(upsets)()

        send_traffic(site, seconds, upset)
        moved = site.state().moved
    quarters = ", ".join(f"{median(part):.1f}" for part in np.array_split(sizes, 4))
    show(f"soak of {moved:,} moves: resident MB in each quarter", quarters)


def _throughput(site, seconds):
    server = site.server.start("iperf3", "--server", "--one-off", output=subprocess.DEVNULL)
    wait_for(lambda: ":1451 " in Path(f"/proc/{site.server.pid}/net/tcp6").read_text())  # 5201
    output = site.client.run("iperf3", "-c", SERVER[4], "-t", str(seconds), "-P", "4", "--json")
    server.wait()
    return json.loads(output)["end"]["sum_received"]["bits_per_second"]


def forwarding():
    """Unshaped TCP with GSO, in turn through a router without rules and one in each mode."""
    with Sandbox() as sandbox, router("routed") as (routed, _), router("nat") as (behind_nat, _):
        bare, translating = Site(sandbox, 4, routed=True), Site(sandbox, 4, routed=False)
        translating.use_kernel_ecmp([1] * 4, masquerade=True)
        sites = (bare, routed, behind_nat, translating)
        rounds = [[_throughput(site, 1) for site in sites] for _ in range(1 if SMALL else 5)]
    ratios = {"routed over no rules": (1, 0), "nat over no rules": (2, 0)}
    ratios["nat over ECMP with masquerade"] = (2, 3)
    for name, (ours, peer) in ratios.items():
        show(f"forwarding, {name}", spread([row[ours] / row[peer] for row in rounds], ".2f"))


PARTS = {part.__name__: part for part in (balance, nat, failover, cpu, soak, forwarding)}

if __name__ == "__main__":
    names = [word for word in sys.argv[1:] if word != "--small"]
    if not PARTS.keys() >= set(names):
        raise SystemExit(__doc__)
    for name in names or PARTS:
        PARTS[name]()
