"""The router daemon, in throwaway namespaces.

    python benchmarks/live.py [--small] [balance] [nat] [failover] [cpu] [light] [soak] [forwarding]

It needs what `flowsplit lab` needs.
"""

import itertools
import os
import signal
import socket
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from statistics import fmean, median

import numpy as np
from measure import SMALL, chosen, show

from flowsplit.lab.experiment import run_lab
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.site import SERVER, LabSite, path_lines, uplink_address
from flowsplit.lab.traffic.streams import PacedFlows, lasting_flows
from flowsplit.policies.registry import BUILT_IN, make_policy
from flowsplit.policies.selectors import Selector

SEEDS = range(1 if SMALL else 3)
# Seconds. Linux announces changes of carrier once a second at most (net/core/link_watch.c), and
# mending a link takes two such turns. A fault any sooner would measure the wait for the next turn.
LINK_WATCH_REST = 2.0


def spread(values, form):
    return f"{fmean(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit("gave up waiting")
        time.sleep(0.002)


@contextmanager
def router(mode, *settings, paths=4, rules=()):
    """A site and its daemon, with 1,024 bins and every other default unless `settings` differ."""
    with Sandbox() as sandbox, tempfile.TemporaryFile() as log:
        site = LabSite(sandbox, paths, routed=mode == "routed")
        sections = [line for path in site.paths for line in path_lines(path)]
        config = site.write_config(
            ["version = 1", f'mode = "{mode}"', *settings, *sections, *rules]
        )
        yield site, site.start_daemon(config, log)


def send_traffic(site, seconds, each_tick=lambda now: None):
    demands = lasting_flows(100, 20e6, np.random.default_rng(0))
    with closing(PacedFlows(site, demands, download=True)) as generator:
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
    lab = run_lab(
        mode="nat",
        workload="paced",
        paths=paths,
        policies=policy,
        baseline=False,
        seed=seed,
        **timing,
    )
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
                time.sleep(LINK_WATCH_REST + rng.uniform(0, 1))  # any moment between probes
                times.append(_outage(site, ports, lambda fail=fail: site.provider.run(*fail)))
                wait_for(lambda: not site.state().paths[1].links[0].up)
                site.provider.run(*mend)
            show(f"failover after {name}, s", spread(times, ".2f"))


def cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")  # with its children's


def cpu():
    """Four paths on both IP versions, 1,024 bins, 100 flows."""
    seconds = 2 if SMALL else 12
    cases = {
        "routed": ("routed",),
        "nat, tighter": ("nat", 'policy = "steady"', 'balance = "tighter"'),
    }
    for name, settings in cases.items():
        with router(*settings) as (site, daemon):
            before = cpu_seconds(daemon.pid)
            send_traffic(site, seconds)
            show(
                f"daemon, {name}: part of a core",
                f"{(cpu_seconds(daemon.pid) - before) / seconds:.2%}",
            )


def light():
    """Every built-in policy that the router runs, from the start of its process."""
    starts, sizes = {}, {}
    for name in ["steady", "hrw"] if SMALL else BUILT_IN:
        if isinstance(make_policy(name), Selector):
            continue
        with Sandbox() as sandbox, tempfile.TemporaryFile() as log:
            site = LabSite(sandbox, 4, routed=False)
            sections = [line for path in site.paths for line in path_lines(path)]
            config = site.write_config(
                ["version = 1", 'mode = "nat"', f'policy = "{name}"', *sections]
            )
            time.sleep(1.5)  # until the kernel has noticed the carriers
            start = time.monotonic()
            daemon = site.start_daemon(config, log)
            starts[name] = time.monotonic() - start
            send_traffic(site, 2.5)
            status = Path(f"/proc/{daemon.pid}/status").read_text()
            sizes[name] = int(status.partition("VmRSS:")[2].split()[0]) * 1024 / 1e6
    for what, values in (("seconds until forwarding", starts), ("resident MB", sizes)):
        show(
            f"daemon: {what}",
            f"{spread(values.values(), '.2f')}, most {max(values, key=values.get)}",
        )


def soak():
    """At 50 intervals a second, with a reload, a flushed ruleset or a flap twice a second."""
    seconds, sizes = 4 if SMALL else 30, []
    with router(
        "nat", 'policy = "steady"', "interval = 0.02", "health = {up_after = 0, ramp = 0.5}"
    ) as (site, daemon):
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


@contextmanager
def _connection(site):
    with (
        site.server.socket(socket.AF_INET, socket.SOCK_STREAM) as listener,
        site.client.socket(socket.AF_INET, socket.SOCK_STREAM) as near,
    ):
        listener.bind(("", 0))
        listener.listen()
        near.connect((SERVER[4], listener.getsockname()[1]))
        with listener.accept()[0] as far:
            yield near, far


def _burst(near, far, receiver):
    """Bit/s of one transfer of 32 MB."""
    block, blocks = bytes(1 << 17), 256

    def receive():
        room = bytearray(len(block))
        for _ in range(blocks):
            far.recv_into(room, len(room), socket.MSG_WAITALL)

    start, received = time.perf_counter(), receiver.submit(receive)
    for _ in range(blocks):
        near.sendall(block)
    received.result()
    return 8 * blocks * len(block) / (time.perf_counter() - start)


def _small_packets(near, far, receiver):
    """Packets a second, of 64 bytes. The sender's core also forwards them."""
    start = time.perf_counter()
    for _ in range(2000):
        near.send(bytes(36))
    return 2000 / (time.perf_counter() - start)


@contextmanager
def _datagrams(site):
    with (
        site.server.socket(socket.AF_INET, socket.SOCK_DGRAM) as far,
        site.client.socket(socket.AF_INET, socket.SOCK_DGRAM) as near,
    ):
        far.bind(("", 0))
        near.connect((SERVER[4], far.getsockname()[1]))
        for pause in (2.1, 0):  # after two seconds of answers, conntrack takes it for a stream
            near.send(b"")
            far.sendto(*far.recvfrom(1))
            time.sleep(pause)
        yield near, far


def forwarding():
    """Unshaped TCP with GSO, and small UDP packets, in turn through routers of each kind.

    A virtual machine's speed can halve from one second to the next, so the turns last
    milliseconds, and the two ends keep to a core each.
    """
    cores = sorted(os.sched_getaffinity(0))
    rule = '[[rule]]\nsource = "10.0.{}.0/24"\nport = {}\nuse = "wan{}"'
    many = [rule.format(n // 2, 1000 + n, 1 + n % 4) for n in range(500)]
    with ExitStack() as stack:
        sandbox = stack.enter_context(Sandbox())
        sites = {
            "no rules": LabSite(sandbox, 4, routed=True),
            "ECMP with masquerade": LabSite(sandbox, 4, routed=False),
        }
        sites["ECMP with masquerade"].use_kernel_ecmp([1] * 4, masquerade=True)
        for name, settings, rules in (
            ("nat", ["nat"], ()),
            ("nat, 500 rules", ["nat"], many),
            ("routed", ["routed"], ()),
            ("routed, 500 rules", ["routed"], many),
            ("routed, quickest", ["routed", 'policy = "quickest"'], ()),
        ):
            sites[name] = stack.enter_context(router(*settings, rules=rules))[0]
        receiver = stack.enter_context(ThreadPoolExecutor(1))
        receiver.submit(os.sched_setaffinity, 0, cores[-1:]).result()
        stack.callback(os.sched_setaffinity, 0, cores)
        os.sched_setaffinity(0, cores[:1])
        for kind, connect, send in (
            ("TCP", _connection, _burst),
            ("small", _datagrams, _small_packets),
        ):
            ends = [stack.enter_context(connect(site)) for site in sites.values()]
            turns = range(10 if SMALL else 200)
            rates = np.array([[send(*pair, receiver) for pair in ends] for _ in turns]).T
            show(f"{kind}, without rules: a second", f"{np.median(rates[0]):,.0f}")
            for name, own in list(zip(sites, rates, strict=True))[1:]:
                low, middle, high = np.quantile(own / rates[0], [0.25, 0.5, 0.75])
                show(
                    f"{kind}, {name}: over no rules",
                    f"{middle:.2f} (quartiles {low:.2f} and {high:.2f})",
                )


if __name__ == "__main__":
    for part in chosen(balance, nat, failover, cpu, light, soak, forwarding):
        part()
