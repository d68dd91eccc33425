"""`shape = true` on real TCP with delay, against no shaper, a fixed one, and cake-autorate's rule.

    python benchmarks/shaping.py [--small] [steady] [misstated] [traces] [failover] [web]
                                 [harm] [tuning]

It needs what `flowsplit lab` needs, and for `traces` the folder capacity/ of the samples. `tuning`
runs only if named: it is the part of each trace that the rule was worked out on.

The peers run in the same daemon, with the same queues and probes. Only the rule differs.
"""

import math
import os
import socket
import sys
import time
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from tempfile import NamedTemporaryFile
from typing import NamedTuple

import numpy as np
from bonding import DEFAULTS
from measure import SMALL, chosen, sample, show
from modems import Modems

from flowsplit.cli.main import main
from flowsplit.inputs.capacity import STEP, CapacityTrace, read_trace
from flowsplit.inputs.lines import LEAST_RATE, Line
from flowsplit.lab import site
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.relay import LabRelay
from flowsplit.lab.shaping import lose
from flowsplit.lab.traffic.driver import ZEROS, Driver, discard_received
from flowsplit.lab.traffic.transfers import SiteTransfers, draw_transfers
from flowsplit.live.decide.shaping import decider
from flowsplit.live.decide.shaping.follower import LineFollower
from flowsplit.packetsim.workload import parse_sizes

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.live.rig import Rig, wait_for

SCHEMES = ("none", "fixed", "autorate", "flowsplit")
LINE = Line(10e6, 4e6, delay=0.015)
QUEUE = 0.6  # seconds that each modem holds
FLOWS = 4  # in each direction that is full
AT_ONCE = 3  # sites. With more on two cores, the emulated cables themselves add delay.
TRACES = {  # each with the second at which the part that was not tuned on starts
    "ATT-LTE-driving-2016.down": 60,
    "Verizon-LTE-short.down": 70,
    "starlink-autobahn.csv": 1800,
}
UNBROKEN = ("starlink-autobahn.csv", 1920)  # the next whole minute without an outage


class FixedRate(LineFollower):
    """90% of the stated capacity, whatever happens."""

    def __init__(self, stated, known):
        super().__init__(stated, known)
        for way, capacity in zip(self.ways, stated, strict=True):
            way.rate = 0.9 * capacity
        self.inbound.review = lambda *_: None  # it never lifts its limit

    def _judge(self, now, elapsed):
        pass


class Autorate(FixedRate):
    """cake-autorate's rule, as the comments in its defaults.sh describe it, with those defaults.
    Its base rate is the fixed peer's, and its bounds are a quarter and four times that."""

    def __init__(self, stated, known):
        super().__init__(stated, known)
        self._bases = [way.rate for way in self.ways]
        self._baseline = math.inf
        self._deltas = deque(maxlen=6)
        self._cut_at = self._raised_at = self._decayed_at = -math.inf

    def hear(self, answer):
        super().hear(answer)
        one_way = answer.round_trip / 2
        self._baseline = min(self._baseline, one_way) if not self._deltas else self._baseline
        self._baseline += (one_way - self._baseline) * (0.9 if one_way < self._baseline else 0.001)
        self._deltas.append(one_way - self._baseline)

    def _judge(self, now, elapsed):
        if not self._deltas or now - self._cut_at < 0.3:
            return
        frames = fmean(12_000 / way.rate for way in self.ways)
        mean = fmean(self._deltas) - frames
        if sum(delta > 0.03 + frames for delta in self._deltas) >= 3:
            self._cut_at = self._decayed_at = now
            self._scale([np.interp(mean, (0.03, 0.06), (0.99, 0.75))] * 2)
            return
        is_high = [way.meter.rates(now, 0.2).sent > 0.75 * way.rate for way in self.ways]
        if now - self._raised_at >= 0.2:
            self._raised_at = now
            rise = np.interp(mean, (0.01, 0.03), (1.04, 1.0))
            self._scale([rise if high else 1 for high in is_high])
        if now - self._decayed_at >= 1:
            self._decayed_at = now
            rows = zip(self.ways, self._bases, is_high, strict=True)
            self._scale([1 if high else np.clip(b / w.rate, 0.99, 1.01) for w, b, high in rows])

    def _scale(self, factors):
        for way, base, factor in zip(self.ways, self._bases, factors, strict=True):
            way.rate = float(np.clip(way.rate * factor, base / 4, base * 4))


class Informed(FixedRate):
    """No real rule, but a bound on them: it is told the line's true rates a step late, which is
    about when a probe could first tell, and takes 70% of them."""

    told = None  # the file that `Informant` writes

    def _judge(self, now, elapsed):
        for way, rate in zip(self.ways, np.fromfile(self.told), strict=False):
            way.capacity = max(rate, LEAST_RATE)
            way.rate = 0.7 * way.capacity


class Informant:
    def __init__(self, line, file):
        self._line = line
        self._file = file

    def advance(self, now):
        rates = np.array(self._line.rates(max(now - STEP, 0)), float)
        os.pwrite(self._file.fileno(), rates.tobytes(), 0)

    def close(self):
        pass


class Case(NamedTuple):
    name: str
    lines: tuple[Line, ...] = (LINE,)
    downloads: int = FLOWS
    uploads: int = 0
    stated: float | None = 1.0  # times the true capacity
    warmup: float = 5.0
    seconds: float = 25.0
    congestion: bytes = b"cubic"
    provider: str = ""  # "no clock": it answers only pings. "pings apart": they pass its queues.
    dies: bool = False  # the lines are bonded, and the first falls silent after the warm-up
    streams: tuple[float, ...] = ()  # bit/s of each UDP stream to a second host
    answered: bool = False  # that host answers every tenth datagram, to no effect
    neighbours: int = 0  # downloads that share the modem, and not the shaper
    schemes: tuple[str, ...] = SCHEMES


class Call:
    """G.711's 50 packets a second, which the server echoes."""

    def __init__(self, driver, rig):
        self.sent, self.took = [], {}
        near, far = (rig.socket(node, 4, socket.SOCK_DGRAM) for node in (rig.client, rig.server))
        far.bind(("", 5004))
        self._near = near

        def hear():
            number = int.from_bytes(near.recv(200)[-4:])
            self.took.setdefault(number, driver.now - self.sent[number])

        driver.watch(near, hear)
        driver.watch(far, lambda: far.sendto(*far.recvfrom(200)))

    def advance(self, now):
        if now >= len(self.sent) * 0.02:
            self._near.sendto(
                len(self.sent).to_bytes(4).rjust(172, b"\x80"), (site.SERVER[4], 5004)
            )
            self.sent.append(now)

    def between(self, start, end):
        """The 95th percentile of the round trips, and the part that was lost."""
        numbers = [number for number, sent in enumerate(self.sent) if start <= sent < end]
        trips = [self.took[number] for number in numbers if number in self.took]
        return np.quantile(trips, 0.95), 1 - len(trips) / len(numbers)

    def close(self):
        pass


class Stream:
    """Datagrams from the server to `host`, at a rate that nothing changes."""

    SIZE = 1200  # bytes

    def __init__(self, driver, rig, host, rate, answered):
        self.sent = self.heard = 0
        self._gap = 8 * self.SIZE / rate
        self._began = None
        near, self._far = (rig.socket(n, 4, socket.SOCK_DGRAM) for n in (rig.client, rig.server))
        self._far.bind(("", 0))
        near.bind((host, 0))
        near.connect((site.SERVER[4], self._far.getsockname()[1]))
        near.send(b"play")
        self._far.connect(self._far.recvfrom(4)[1])

        def hear():
            near.recv(1)
            self.heard += 1
            if answered and self.heard % 10 == 0:
                near.send(b"got it")

        driver.watch(near, hear)
        self.is_playing = False

    def advance(self, now):
        if self.is_playing:
            self._began = self._began or now
            while self.sent < (now - self._began) / self._gap:
                self._far.send(ZEROS[: self.SIZE])
                self.sent += 1

    def close(self):
        pass


class Bulk:
    """Connections that send as fast as they can."""

    def __init__(self, pairs, congestion):
        self.received = 0  # bytes
        self._pairs = pairs
        for sender, receiver in pairs:
            sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion)
            sender.setblocking(False)
            receiver.setblocking(False)

    def advance(self, now):
        for sender, receiver in self._pairs:
            with suppress(BlockingIOError):
                sender.send(ZEROS[: 1 << 16])
            with suppress(BlockingIOError):
                self.received += discard_received(receiver)

    def close(self):
        pass


@contextmanager
def running(case, scheme, queue=QUEUE):
    """Yields a site whose daemon runs the scheme, and the driver of its modems and traffic."""
    with Sandbox() as sandbox, NamedTemporaryFile() as log, ExitStack() as stack:
        rig = Rig(sandbox, "nat", len(case.lines), log, stack, [line.delay for line in case.lines])
        rig.send_single_packets()
        driver = stack.enter_context(closing(Driver()))
        driver.add(Modems(rig, case.lines, queue, pings_apart=case.provider == "pings apart"))
        for path in rig.paths if case.provider == "no clock" else ():
            rig.drop(path, "icmp type timestamp-request", "input")
        each = {path: {"shape": scheme != "none"} for path in rig.paths}
        for path, line in zip(rig.paths, case.lines if case.stated else (), strict=False):
            each[path] |= {"capacity": line.capacity * case.stated}
            each[path] |= {"upload": line.upload * case.stated}
        if case.provider == "pings apart":  # as the manual advises
            each[1] |= {"probe": [site.SERVER[4], f"tcp://{site.SERVER[4]}:9"]}
        rules = []
        if case.dies:
            relay = LabRelay(sandbox, rig, log)
            relay.send_single_packets()
            rig.appendix = relay.pair()
            relay.start()
            rules = [{"protocol": "tcp", "use": "relay"}]
        told = stack.enter_context(NamedTemporaryFile())
        driver.add(Informant(case.lines[0], told))
        site.FLOWSPLIT = (sys.executable, __file__, "--daemon", scheme, told.name)
        rig.start(each=each, rules=rules, **DEFAULTS)
        if case.dies:
            relay.wait_for_bond()
            wait_for(lambda: not rig.state().relay.tunnel_reason)
            time.sleep(4)  # for the proxy's trial of the paths
        yield rig, driver


def run_until(driver, end):
    while driver.advance() < end:
        driver.wait(0.01)


def _arrived(rig):
    """The bytes that have reached the client, and the server. None that a shaper drops counts."""
    return np.array([node.interface_bytes()["eth0"][0] for node in (rig.client, rig.server)])


def _loaded(case, scheme):
    """The call's 95th percentile over idle, its loss, and each direction's part of the line."""
    warmup, seconds = (3, 6) if SMALL else (case.warmup, case.seconds)
    with running(case, scheme) as (rig, driver):
        flows = [rig.connect(4) for _ in range(case.downloads + case.uploads)]
        call = driver.add(Call(driver, rig))
        run_until(driver, 1)
        driver.add(Bulk([(f.far, f.near) for f in flows[case.uploads :]], case.congestion))
        driver.add(Bulk([(f.near, f.far) for f in flows[: case.uploads]], case.congestion))
        start = 1 + warmup
        run_until(driver, start)
        if case.dies:
            lose(rig, 1, 1)
        before = _arrived(rig)
        run_until(driver, start + seconds)
        rates = (_arrived(rig) - before) * 8 / seconds
        run_until(driver, start + seconds + 2)  # for the last echoes
    line = case.lines[-1]
    offered = np.mean([line.rates(at) for at in np.arange(start, start + seconds, STEP)], axis=0)
    delay, loss = call.between(start, start + seconds)
    parts = (rates / offered)[[case.downloads > 0, case.uploads > 0]]
    return delay - 2 * line.delay, loss, parts


def _started(pool, cases):
    """Starts every case under each of its schemes. Returns what prints their figures."""
    jobs = [(c, scheme, pool.submit(_loaded, c, scheme)) for c in cases for scheme in c.schemes]

    def show_all():
        for case, scheme, job in jobs:
            delay, loss, parts = job.result()
            used = " and ".join(f"{part:.0%}" for part in parts)
            show(f"{case.name}: {scheme}", f"+{delay * 1e3:.0f} ms, {loss:.1%} lost; {used}")

    return show_all


def steady(pool):
    ours = ("flowsplit",)
    return _started(
        pool,
        [
            Case("downloads"),
            Case("uploads", downloads=0, uploads=FLOWS),
            Case("both", uploads=FLOWS),
            Case("both, by BBR", uploads=FLOWS, congestion=b"bbr", schemes=SCHEMES[1:]),
            Case("both, with no far clock", uploads=FLOWS, provider="no clock", schemes=ours),
        ],
    )


def misstated(pool):
    late = Case("", uploads=FLOWS, warmup=30, seconds=20)
    return _started(
        pool,
        [
            late._replace(name="both, nothing stated", stated=None, schemes=("flowsplit",)),
            late._replace(name="both, twice stated", stated=2, schemes=SCHEMES[1:]),
            late._replace(name="both, half stated", stated=0.5, schemes=SCHEMES[2:]),
            late._replace(
                name="downloads, pings apart",
                uploads=0,
                provider="pings apart",
                schemes=SCHEMES[2:],
            ),
        ],
    )


def _traced(name, first):
    """A minute of a trace, scaled so that its means are the steady line's."""
    steps = slice(round(first / STEP), round((first + 60) / STEP))
    received, sent = read_trace(sample(f"capacity/{name}"))
    received = received[steps] * (LINE.capacity / received[steps].mean())
    if sent is not None:
        sent = sent[steps] * (LINE.upload / sent[steps].mean())
    line = replace(LINE, series=CapacityTrace(received, sent))
    return Case(
        f"{name} from {first} s",
        (line,),
        uploads=0 if sent is None else FLOWS,
        warmup=3,
        seconds=54,
        schemes=(*SCHEMES, "informed"),
    )


def traces(pool):
    found = [*TRACES.items(), UNBROKEN] if sample("capacity") else []
    return _started(pool, [_traced(name, first) for name, first in found])


def tuning(pool):
    return _started(pool, [_traced(name, 0)._replace(schemes=SCHEMES[2:]) for name in TRACES])


def failover(pool):
    lines = (Line(20e6, 8e6, delay=0.01), Line(5e6, 2e6, delay=0.025))
    return _started(pool, [Case("the fast line dies", lines, warmup=8, seconds=15, dies=True)])


def _neighbour(rig):
    """A connection to the server by way of the gateway's address, which the shaper leaves alone."""
    gateway = site.gateway(1, 6)
    rule = f"ip6 daddr {gateway} meta l4proto tcp dnat to {site.SERVER[6]}"
    chain = f"chain c {{ type nat hook prerouting priority 0; {rule}; }}"
    rig.provider.run("nft", f"table ip6 neighbour {{ {chain}; }}")
    return rig.connect(6, to=gateway)


def _beside(case, scheme):
    """What a call, downloads and streams get, from the moment at which the streams begin."""
    seconds = 6 if SMALL else case.seconds
    with running(case, scheme) as (rig, driver):
        flows = [rig.connect(4) for _ in range(case.downloads)]
        others = [_neighbour(rig) for _ in range(case.neighbours)]
        (host,) = rig.add_hosts(1)[4]
        streams = [Stream(driver, rig, host, rate, case.answered) for rate in case.streams]
        call = driver.add(Call(driver, rig))
        run_until(driver, 1)
        downloads = driver.add(Bulk([(f.far, f.near) for f in flows], case.congestion))
        run_until(driver, 4)
        driver.add(Bulk([(f.far, f.near) for f in others], case.congestion))
        for stream in streams:
            driver.add(stream).is_playing = True
        before = downloads.received
        run_until(driver, 4 + seconds)
        rate = (downloads.received - before) * 8 / seconds
        for stream in streams:
            stream.is_playing = False
        run_until(driver, 6 + seconds)
    delay, loss = call.between(4, 4 + seconds)
    figures = f"call +{(delay - 2 * LINE.delay) * 1e3:.0f} ms, {loss:.1%} lost;"
    figures += f" downloads {rate / 1e6:.2f} Mbit/s"
    if streams:
        heard = sum(stream.heard for stream in streams) / sum(stream.sent for stream in streams)
        figures += f"; streams {1 - heard:.1%} lost"
    return figures


def harm(pool):
    beside = Case("", downloads=1, seconds=30)
    cases = [
        beside._replace(name="a stream of 6 Mbit/s", streams=(6e6,)),
        beside._replace(name="a stream of 9", streams=(9e6,)),
        beside._replace(name="a stream of 9, answered", streams=(9e6,), answered=True),
        beside._replace(name="a stream of 6, answered", streams=(6e6,), answered=True),
        beside._replace(name="40 streams of 0.2, in step", streams=(2e5,) * 40),
        beside._replace(name="a neighbour's download", neighbours=1),
    ]
    jobs = {
        f"{case.name}: {scheme}": pool.submit(_beside, case, scheme)
        for case in cases
        for scheme in ("none", "flowsplit")
    }

    def show_all():
        for name, job in jobs.items():
            show(name, job.result())

    return show_all


def _web(load, scheme, seed):
    warmup, seconds = (2, 8) if SMALL else (5, 40)
    case = Case("web", (LINE, LINE))
    transfers = draw_transfers(parse_sizes("web"), load * 2 * LINE.capacity, seconds, seed)
    with running(case, scheme, queue=0.1) as (rig, driver):
        exchange = driver.add(SiteTransfers(driver, rig, transfers, True))
        while driver.advance() < seconds or (exchange.busy and driver.now < seconds + 30):
            driver.wait(min(exchange.due - driver.now, 0.01))
    return fmean(transfer.took for transfer in transfers if transfer.start >= warmup)


def web(pool):
    jobs = {
        load: [
            pool.submit(_web, load, scheme, seed)
            for scheme in ("none", "flowsplit")
            for seed in (101, 102, 103, 104)
        ]
        for load in (0.3, 0.7)
    }

    def show_all():
        for load, runs in jobs.items():
            plain, shaped = np.reshape([run.result() for run in runs], (2, -1)).mean(axis=1)
            figures = f"{shaped:.3f} s, against {plain:.3f} s unshaped ({shaped / plain:.2f})"
            show(f"web at {load:.0%} of two lines, under quickest", figures)

    return show_all


if __name__ == "__main__":
    if sys.argv[1:2] == ["--daemon"]:
        peers = {"fixed": FixedRate, "autorate": Autorate, "informed": Informed}
        Informed.told = sys.argv[3]
        decider.LineFollower = peers.get(sys.argv[2], LineFollower)
        del sys.argv[1:4]
        main()
    else:
        parts = chosen(steady, misstated, traces, web, failover, harm, unless_named=[tuning])
        with ProcessPoolExecutor(AT_ONCE) as sites:
            for show_figures in [part(sites) for part in parts]:
                show_figures()
