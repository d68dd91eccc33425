"""One scenario, run both by ns-2 and by us, with the same measures from each."""

import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flowsplit.packetsim.model import ENDLESS, PathModel, Transfers
from flowsplit.packetsim.run import run_flows
from flowsplit.packetsim.tcp import HEADER, parse_tcp

SCRIPT = Path(__file__).with_name("ns2.tcl")


class Scenario(NamedTuple):
    """Flows without a fixed path are split packet by packet."""

    links: list[PathModel]
    flows: Transfers
    tcp: str = "reno"
    duration: float = 60.0
    warmup: float = 10.0


class Measures(NamedTuple):
    goodputs: np.ndarray  # per flow
    delay: float
    loss: float
    completion: float  # the mean over finished flows, until the last acknowledgement


def write_scenario(scenario, path, measure=True):
    tcp, flows = parse_tcp(scenario.tcp), scenario.flows
    segments = np.minimum(-(-flows.sizes // tcp.segment), 1 << 30)
    rows = zip(flows.starts, segments, flows.extra_rtts, flows.paths, strict=True)
    # Endless flows lock in phase unless ns-2 adds noise. Its noise also spaces out bursts, which
    # ours does not, so it is left off where random arrivals do the job.
    jitter = 8 * (tcp.segment + HEADER) / max(link.rate for link in scenario.links)
    settings = {
        "duration": scenario.duration,
        "warmup": scenario.warmup,
        "agent": "Linux" if tcp.cubic else "Reno",
        "receiver": "TCPSink" + "/Sack1" * tcp.cubic + "/DelAck" * tcp.delayed_acks,
        "segment": tcp.segment,
        "window": tcp.window,
        "initial": tcp.initial,
        "jitter": jitter if (flows.sizes == ENDLESS).all() else 0,
        "measure": int(measure),
        "links": _tcl_list(scenario.links),
        "flows": _tcl_list(rows),
    }
    path.write_text("".join(f"set {name} {value}\n" for name, value in settings.items()))
    return path


def _tcl_list(rows):
    return "{" + "\n".join("{" + " ".join(map(str, row)) + "}" for row in rows) + "}"


def rows_of(output, kind):
    lines = (line.split() for line in output.splitlines())
    return np.array([words[1:] for words in lines if words[:1] == [kind]], float)


def by_ns2(ns, scenario, folder):
    command = [ns, SCRIPT, write_scenario(scenario, folder / "scenario.tcl")]
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=200).stdout

    def after_warmup(kind):
        before, after = np.split(rows_of(output, kind), 2)
        return (after - before).T

    segment = parse_tcp(scenario.tcp).segment
    offered, dropped, passed, waited = after_warmup("path")
    unqueued = [link.delay + 8 * (segment + HEADER) / link.rate for link in scenario.links]
    completions = rows_of(output, "completion")
    return Measures(
        after_warmup("flow")[0] * 8 * segment / (scenario.duration - scenario.warmup),
        (waited.sum() + passed @ unqueued) / passed.sum(),
        dropped.sum() / offered.sum(),
        completions.mean() if len(completions) else np.nan,
    )


def run_ours(scenario):
    links, flows, tcp, duration, warmup = scenario
    return run_flows(flows, links, "packet", tcp=tcp, duration=duration, warmup=warmup)


def by_us(scenario):
    run = run_ours(scenario)
    finished = run.flows.completion[~np.isnan(run.flows.completion)]
    return Measures(
        run.flows.goodput,
        np.average(run.paths.delay, weights=run.paths.arrived),
        run.paths.dropped.sum() / run.paths.sent.sum(),
        finished.mean() + scenario.links[0].delay if len(finished) else np.nan,
    )
