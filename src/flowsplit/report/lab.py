"""The page of `flowsplit lab`."""

from collections.abc import Sequence

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.units import counted, show_number, show_percent, show_rate, show_time
from flowsplit.inputs.lines import Line
from flowsplit.lab.result import BONDED, KERNEL_ECMP, POOLED, QUANTILES, Lab, LabRun, LabSettings
from flowsplit.report.page import Columns, Page, tabulate

_PEERS = {"round-robin": "round robin", "random": "random choice", KERNEL_ECMP: "the kernel's ECMP"}
_TIE = 0.1  # a repeat of a run moves its mean by about this much


def page(result: Lab) -> Page:
    return _paced_page(result) if result.experiment.workload == "paced" else _transfers_page(result)


def _subject(experiment: LabSettings, traffic: str) -> str:
    if len(set(experiment.lines)) == 1:
        lines = f"{counted(len(experiment.lines), 'path')} of {_described(experiment.lines[0])}"
    else:
        named = zip(experiment.paths.names, experiment.lines, strict=True)
        lines = "; ".join(f"{name} {_described(line)}" for name, line in named)
    if experiment.mode == "nat":
        traffic += " behind NAT"
    return (
        f"{traffic}, at {experiment.load:.0%} load,"
        f" over {lines}. Measured for {show_time(experiment.duration)} after"
        f" {show_time(experiment.warmup)}; seed {experiment.seed}."
    )


def _described(line: Line) -> str:
    words = [f"{show_rate(line.capacity)} on average" if line.trace else show_rate(line.capacity)]
    if line.upload != line.capacity:
        words.append(f"{show_rate(line.upload)} up")
    if line.delay:
        words.append(f"{show_time(line.delay)} each way")
    if line.loss:
        words.append(f"losing {line.loss * 100:g}%")
    return ", ".join(words)


def _transfers_page(result: Lab) -> Page:
    experiment = result.experiment
    runs = result.runs
    count = counted(runs[0].transfers, f"greedy TCP {experiment.direction}")
    subject = _subject(experiment, f"{count} (sizes {experiment.sizes})")
    if not runs[0].transfers:
        return Page("Lab", subject, ["No transfer started while it was being measured."], [])
    best = min((run for run in runs if run.name != POOLED), key=lambda run: run.completion_mean)
    columns: Columns[LabRun] = {
        "balancer": lambda run: run.name,
        "mean": lambda run: show_number(run.completion_mean * 1e3),
        "95%": lambda run: show_number(run.completion_p95 * 1e3),
        "broken": lambda run: f"{run.broken:,}",
        "call": lambda run: show_number(run.call_delay * 1e3),
        "call 95%": lambda run: show_number(run.call_delay_p95 * 1e3),
    }
    if experiment.mode == "routed":
        columns["reordered"] = lambda run: show_percent(run.reordered)
    caption = (
        "Times are in ms: a transfer's from its start to its last byte, and the round trip of a"
        " light UDP call beside them."
    )
    if any(run.name == POOLED for run in runs):
        caption += " Pooled is one link as large as all paths, which no balancer can have."
    if any(run.name == BONDED for run in runs):
        caption += " Bonded is quickest with a relay beside the server."
    chart = Chart(
        "Completion times",
        Axis("time (ms)", log=True),
        Axis("transfers that took no longer", percent=True),
        [
            Series(r.name, [t * 1e3 for t in r.completions], QUANTILES, reference=r.name == POOLED)
            for r in runs
        ],
    )
    table = tabulate("", runs, columns, caption, highlight=runs.index(best))
    return Page("Lab", subject, [_quickest_run(best, runs), *_cut_calls(result)], [table, chart])


def _cut_calls(result: Lab) -> list[str]:
    sentences = [
        f"{'With' if call.relayed else 'Without'} the relay it was silent for"
        f" {show_time(call.silence)}, and"
        f" {'kept its address' if call.addresses == 1 else 'changed its address'}."
        for call in result.cut_calls
    ]
    return [" ".join(["Then a path died under a call.", *sentences])] if sentences else []


def _quickest_run(best: LabRun, runs: Sequence[LabRun]) -> str:
    text = f"Under {best.name} a transfer took {show_time(best.completion_mean)} on average."
    if peers := [run for run in runs if run.name in _PEERS and run is not best]:
        peer = min(peers, key=lambda run: run.completion_mean)
        saved = 1 - best.completion_mean / peer.completion_mean
        name = _PEERS[peer.name]
        if saved < _TIE:
            return f"{text} That is too close to {name} for one run to tell them apart."
        text += f" That is {saved:.0%} less than under {name}, the best of the other peers."
    return text


def _paced_page(result: Lab) -> Page:
    experiment = result.experiment
    runs = result.runs
    paths = experiment.paths
    traffic = counted(experiment.flows, f"paced TCP {experiment.direction}")
    subject = _subject(
        experiment, f"About {traffic} at a time" if experiment.mode == "nat" else traffic
    )
    best = min((run for run in runs if run.name != KERNEL_ECMP), key=lambda run: run.inaccuracy)
    columns: Columns[LabRun] = {
        "balancer": lambda run: run.name,
        "inaccuracy": lambda run: show_percent(run.inaccuracy),
        "goodput": lambda run: show_rate(run.goodput),
        "of offered": _delivered,
        "retransmits": lambda run: f"{run.retransmits:,}",
        "bins moved": lambda run: f"{run.moved:,}",
    }
    caption = "Inaccuracy is the paths' mean absolute share error, averaged over the seconds."
    if any(run.moved for run in runs):
        caption += " The bins moved include idle ones, which hold no flow."
    if any(run.goodput > run.offered for run in runs):
        caption += " Goodput above 100% is a backlog from the warmup."
    table = tabulate("", runs, columns, caption, highlight=runs.index(best))
    history = Chart(
        "Inaccuracy, second by second",
        Axis("time (s)"),
        Axis("inaccuracy", percent=True),
        [Series(run.name, range(1, len(run.history) + 1), run.history) for run in runs],
        caption=f"The first {show_time(experiment.warmup)} are the warmup.",
    )
    split = [Series(run.name, paths.names, run.shares) for run in runs]
    split.append(Series("target", paths.names, paths.targets, reference=True))
    shares = Chart("Each path's share", Axis("path"), Axis("share", percent=True), split, "bars")
    conclusion = " ".join(_verdict(run) for run in runs if run is best or run.name == KERNEL_ECMP)
    return Page("Lab", subject, [conclusion], [table, history, shares])


def _delivered(run: LabRun) -> str:
    return show_percent(run.goodput / run.offered if run.offered else None, 1)


def _verdict(run: LabRun) -> str:
    name = "the kernel's ECMP" if run.name == KERNEL_ECMP else run.name
    return (
        f"With {name}, paths were {show_percent(run.inaccuracy)} off their targets and"
        f" {_delivered(run)} of the offered traffic arrived."
    )
