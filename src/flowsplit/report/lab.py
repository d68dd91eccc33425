"""The page of `flowsplit lab`."""

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.units import counted, show_percent, show_rate, show_time
from flowsplit.lab.experiment import KERNEL_ECMP, Lab, LabRun
from flowsplit.report.page import Page, Table


def page(result: Lab) -> Page:
    experiment, runs = result.experiment, result.runs
    paths, capacity = experiment.paths, sum(experiment.paths.weights)
    traffic = counted(experiment.flows, "paced TCP flow")
    if experiment.mode == "nat":
        traffic = f"About {counted(experiment.flows, 'paced TCP download')} at a time, behind NAT,"
    subject = (
        f"{traffic} over {counted(len(paths), 'path')} of {show_rate(capacity)} in all, at"
        f" {experiment.load:.0%} load. Measured for {show_time(experiment.duration)} after"
        f" {show_time(experiment.warmup)}; seed {experiment.seed}."
    )
    best = min((run for run in runs if run.name != KERNEL_ECMP), key=lambda run: run.inaccuracy)
    headers = ("balancer", "inaccuracy", "goodput", "of offered", "retransmits", "bins moved")
    caption = "Inaccuracy is the paths' mean absolute share error, averaged over the seconds."
    if any(run.moved for run in runs):
        caption += " The bins moved include idle ones, which hold no flow."
    if any(run.goodput > run.offered for run in runs):
        caption += " Goodput above 100% is a backlog from the warmup."
    table = Table("", headers, [_row(run) for run in runs], caption, highlight=runs.index(best))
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


def _row(run: LabRun) -> tuple[str, ...]:
    figures = (show_percent(run.inaccuracy), show_rate(run.goodput), _delivered(run))
    return (run.name, *figures, f"{run.retransmits:,}", f"{run.moved:,}")


def _verdict(run: LabRun) -> str:
    name = "the kernel's ECMP" if run.name == KERNEL_ECMP else run.name
    return (
        f"With {name}, paths were {show_percent(run.inaccuracy)} off their targets and"
        f" {_delivered(run)} of the offered traffic arrived."
    )
