"""The daemon under `quickest`: where it places, what it costs, and how it takes faults.

    python benchmarks/router.py [--small] [placing] [cost] [health] [rules] [crowd] [soak]

It needs what `flowsplit lab` needs.
"""

import itertools
import random
import resource
import signal
import socket
import struct
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from statistics import fmean
from tempfile import NamedTemporaryFile

from live import cpu_seconds, spread
from measure import SMALL, chosen, show

from flowsplit.inputs.lines import Line
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.shaping import Shaper, lose
from flowsplit.lab.site import SERVER, uplink_address
from flowsplit.lab.traffic.driver import Driver
from flowsplit.lab.traffic.transfers import SiteTransfers, Transfer, draw_transfers
from flowsplit.packetsim.workload import parse_sizes

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.live.rig import Rig, path_of, wait_for

DEFAULTS = {"interval": 1, "health": dict.fromkeys(("interval", "down_after", "up_after", "ramp"))}
DEAF = "type filter hook input priority 0; meta l4proto udp drop;"


@contextmanager
def router(*rates, shaped=True, **settings):
    """Behind NAT, with every default. Each provider drops the others' source addresses."""
    with Sandbox() as sandbox, NamedTemporaryFile() as log, ExitStack() as stack:
        rig = Rig(sandbox, "nat", len(rates), log, stack)
        if shaped:
            Shaper(rig, [Line(rate, rate) for rate in rates], 0.1)
        rig.send_single_packets()
        each = {path: {"capacity": rate} for path, rate in enumerate(rates, 1)}
        rig.start(each=each, **DEFAULTS | settings)
        yield rig


def exchange(rig, transfers, each_turn=lambda now: None):
    """Carry out the downloads, and return the path that each took, or None if it never got one."""
    with closing(Driver()) as driver:
        running = driver.add(SiteTransfers(driver, rig, transfers, download=True))
        while running.busy and driver.now < transfers[-1].start + 60:
            each_turn(driver.advance())
            driver.wait(min(running.due - driver.now, 0.01))
    return [transfer.source and path_of(transfer.source) for transfer in transfers]


def placing():
    count = 2 if SMALL else 10
    with router(10e6, 10e6, 10e6) as rig:
        transfers = [Transfer(3 * (n // 3), 2_000_000) for n in range(3 * count)]
        exchange(rig, transfers)
    parts = [
        48e6 / max(t.took for t in transfers[n : n + 3]) / 30e6 for n in range(0, 3 * count, 3)
    ]
    show(
        "three downloads at once on three idle lines: payload over their sum", spread(parts, ".1%")
    )
    with router(40e6, 10e6) as rig, rig.flowing([rig.connect(4) for _ in range(12)], rate=300e3):
        taken = exchange(rig, [Transfer(1 + 1.2 * n, 1_000_000) for n in range(2 * count)])
    show(
        "one download beside twelve streams: on the fast line", f"{taken.count(1)} of {len(taken)}"
    )


def _busy(rig, flows, seconds):
    """UDP downloads of full packets, 20,000 a second in all."""
    far = rig.socket(rig.server, 4, socket.SOCK_DGRAM)
    far.bind(("", 443))
    raw, callers = rig.socket(rig.client, 4, socket.SOCK_RAW, socket.IPPROTO_UDP), []
    rig.client.run(
        "nft",
        "table ip sink { chain c { type filter hook input priority 0; udp sport 443 drop; }; }",
    )
    for port in range(10_000, 10_000 + flows):
        raw.sendto(struct.pack("!HHHH", port, 443, 8, 0), (SERVER[4], 0))
        callers.append(far.recvfrom(1)[1])
    payload, start, sent = bytes(1200), time.monotonic(), 0
    while (now := time.monotonic() - start) < seconds:
        for sent in range(sent, int(now * 20_000)):  # noqa: B020
            far.sendto(payload, callers[sent % flows])
        time.sleep(0.002)


def _flood(rig, flows, seconds):
    """One host calls that many dead ports, while another's connections must still be answered."""
    rig.server.run(
        "nft", "table ip deaf { chain c { type filter hook input priority 0; udp dport 9 drop; }; }"
    )
    raw, other = (
        rig.socket(rig.client, 4, socket.SOCK_RAW, socket.IPPROTO_UDP),
        rig.add_hosts(1)[4][0],
    )
    for port in range(10_000, 10_000 + flows):
        raw.sendto(struct.pack("!HHHH", port, 9, 1208, 0) + bytes(1200), (SERVER[4], 0))
        if port % 500 == 0:
            assert rig.connect(4, source=other).works()
            time.sleep(seconds * 500 / flows)
    assert all(path.state == "up" for path in rig.state().paths)


def cost():
    """Four paths on both IP versions."""
    seconds = 2 if SMALL else 12
    cases = (("idle", lambda *_: time.sleep(seconds), 0), ("100 busy connections", _busy, 100))
    cases += (("10,000 busy", _busy, 10_000), ("one host opens 50,000", _flood, 50_000))
    for name, load, flows in cases:
        with router(*[50e6] * 4, shaped=False, metrics_port=9464) as rig:
            before, start = cpu_seconds(rig.daemon.pid), time.monotonic()
            load(rig, flows, seconds)
            part = (cpu_seconds(rig.daemon.pid) - before) / (time.monotonic() - start)
            pages = int(Path(f"/proc/{rig.daemon.pid}/statm").read_text().split()[1])
        show(
            f"daemon, {name}",
            f"{part:.1%} of a core, {pages * resource.getpagesize() / 1e6:.1f} MB",
        )


def _fault(job):
    """Seconds until the second line is set aside, and how the transfers after the fifth fared."""
    kind, seed = job
    with router(20e6, 20e6) as rig:
        transfers, noticed = draw_transfers(parse_sizes("web"), 12e6, 40, seed), []
        faults = {
            "a dead line behind its modem": lambda: rig.drop(2),
            "15% loss each way": lambda: lose(rig, 2, 0.15),
            "15% loss one way": lambda: rig.drop(2, "numgen random mod 100 < 15", "prerouting"),
            "15% loss one way, beyond the modem": lambda: rig.drop(2, "numgen random mod 100 < 15"),
        }
        timer, looked = threading.Timer(5, faults[kind]), [0]

        def look(now):
            if now > looked[0] + 0.2 and not noticed:
                looked[0] = now
                noticed.extend([now - 5] * (not rig.state().paths[1].links[0].active))

        timer.start()
        taken = exchange(rig, transfers, look)
    later = [(t, path) for t, path in zip(transfers, taken, strict=True) if t.start > 10]
    return min(noticed, default=None), fmean(t.broken for t, _ in later)


def health():
    kinds = (
        "a dead line behind its modem",
        "15% loss each way",
        "15% loss one way",
        "15% loss one way, beyond the modem",
    )
    seeds = range(101, 102 if SMALL else 119)
    with ProcessPoolExecutor(6) as pool:
        results = pool.map(_fault, [(kind, seed) for kind in kinds for seed in seeds])
        for kind in kinds:
            times, broken = zip(*(next(results) for _ in seeds), strict=True)
            found = [took for took in times if took is not None]
            show(
                f"{kind}: noticed after, s",
                f"{spread(found, '.1f') if found else 'never'} "
                f"in {len(found)} of {len(times)} runs; broken after 5 s: {fmean(broken):.1%}",
            )


def rules():
    many = [
        {"source": f"10.0.{n // 2}.0/24", "port": 1000 + n, "use": f"wan{1 + n % 2}"}
        for n in range(500)
    ]
    with router(1e9, 1e9, shaped=False) as rig:
        for name, some in (("no rules", []), ("500 rules", many)):
            rig.configure(rules=some, **DEFAULTS)
            known, start = len(rig.log()), time.monotonic()
            rig.daemon.send_signal(signal.SIGHUP)
            while "reloaded" not in rig.log()[known:]:
                time.sleep(0.005)
            show(f"a reload with {name}", f"{time.monotonic() - start:.2f} s")


def _longest_pass(rig, strike, is_over):
    """The longest time between two states of a daemon that publishes every 20 ms, and how long
    the trouble lasted."""
    start = time.monotonic()
    strike()
    clocks = {rig.state().clock}
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(wait_for, is_over, patience=300)
        while not waiting.done():
            clocks.add(rig.state().clock)
            time.sleep(0.005)
        waiting.result()
    longest = max(b - a for a, b in itertools.pairwise(sorted(clocks)))
    return f"{longest:.2f} s; all was over after {time.monotonic() - start:.1f} s"


def crowd():
    """Whether the loop keeps turning while the kernel's tables are large."""
    flows = 25_000 if SMALL else 250_000
    settings = {"interval": 0.02, "policy": "table", "health": DEFAULTS["health"] | {"ramp": 0}}

    def cable(rig, state):
        return lambda: rig.provider.ip(f"link set line1 {state}")

    def fill(rig):
        rig.server.run("nft", f"table ip deaf {{ chain c {{ {DEAF} }}; }}")
        raw = rig.socket(rig.client, 4, socket.SOCK_RAW, socket.IPPROTO_UDP)
        for flow in range(flows):
            raw.sendto(
                struct.pack("!HHHH", flow % 50_000 + 1, flow // 50_000 + 9, 8, 0), (SERVER[4], 0)
            )

    def is_emptied(rig):
        def check():
            time.sleep(0.3)
            return int(rig.router.run("conntrack", "--count")) < 100

        return check

    with router(1e9, 1e9, shaped=False, **settings) as rig:
        rig.router.sysctl("netfilter/nf_conntrack_udp_timeout", 600)
        for node in (rig.router, rig.provider):
            node.sysctl("ipv6/conf/all/keep_addr_on_down", 1)
        rig.reload(each={2: {"tier": 2}}, **settings)
        fill(rig)
        took = _longest_pass(rig, cable(rig, "down"), is_emptied(rig))
        show(f"the longest pass when a path with {flows:,} flows dies", took)
        fill(rig)
        took = _longest_pass(rig, cable(rig, "up"), is_emptied(rig))
        show("when as many leave a backup, one by one", took)

        prefixes = (f"{11 + n // 65536}.{n // 256 % 256}.{n % 256}.0/24" for n in range(4 * flows))
        rig.router.ip(*(f"route add {prefix} dev wan2" for prefix in prefixes))
        time.sleep(5)
        end = time.monotonic() + 8
        took = _longest_pass(rig, cable(rig, "down"), lambda: time.monotonic() > end)
        show(f"when a path dies beside {4 * flows:,} routes", took.partition(";")[0])


def soak(seed=101):
    """Lines 1 and 2 stay healthy, with the main route by 1. Faults strike 3, and the daemon."""
    seconds, rng, done, struck = 20 if SMALL else 600, random.Random(seed), threading.Event(), []
    with router(10e6, 10e6, 10e6, health=DEFAULTS["health"] | {"ramp": 3}) as rig:
        rig.provider.sysctl("ipv6/conf/all/keep_addr_on_down", 1)

        def for_a_while(begin, end):
            return lambda: (begin(), done.wait(rng.uniform(0.5, 8)), end())

        def address(last):
            return lambda: rig.router.ip(
                f"address add {uplink_address(3, 4)[:-1]}{last}/24 dev wan3"
            )

        faults = {
            "flap": for_a_while(
                lambda: rig.provider.ip("link set line3 down"),
                lambda: rig.provider.ip("link set line3 up"),
            ),
            "silence": for_a_while(lambda: rig.silence(3), lambda: rig.unsilence(3)),
            "dead beyond the modem": for_a_while(lambda: rig.drop(3), lambda: rig.unsilence(3)),
            "loss": for_a_while(lambda: lose(rig, 3, 0.2), lambda: lose(rig, 3, 0)),
            "new address": for_a_while(
                lambda: rig.router.run("ip", "-4", "address", "flush", "wan3"),
                lambda: address(rng.randint(2, 99))(),
            ),
            "reload": lambda: rig.daemon.send_signal(signal.SIGHUP),
            "kill -9": for_a_while(lambda: rig.stop(signal.SIGKILL), rig.start),
            "deleted rules": lambda: rig.router.ip("rule flush protocol 177"),
        }

        def strike():
            while not done.wait(rng.uniform(0.5, 5)):
                faults[name := rng.choice(list(faults))]()
                struck.append(name)
            finished.wait()  # a daemon that this thread started ends with it

        finished = threading.Event()
        (thread := threading.Thread(target=strike)).start()
        transfers = draw_transfers(parse_sizes("web"), 12e6, seconds, seed)
        try:
            taken = exchange(rig, transfers, lambda now: now > seconds and done.set())
            alive = thread.is_alive()
        finally:
            done.set()
            finished.set()
            thread.join()
    for name, paths in (("healthy lines", (1, 2)), ("the faulty line, or none", (3, None))):
        own = [t for t, path in zip(transfers, taken, strict=True) if path in paths]
        show(
            f"soak with {len(struck)} faults: broken on {name}",
            f"{sum(t.broken for t in own)} of {len(own):,}",
        )
    if not alive:
        raise SystemExit("the faults stopped early")


if __name__ == "__main__":
    for part in chosen(placing, cost, health, rules, crowd, soak):
        part()
