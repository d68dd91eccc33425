"""The page of `flowsplit lab --hosts`."""

from flowsplit.core.units import counted, show_percent, show_rate, show_time
from flowsplit.lab.borders.experiment import BorderLab, BorderRun
from flowsplit.report.page import Columns, Page, tabulate

# Sairam and Barua's imbalances, on a simulated site of 25 routers and four equal lines.
_PUBLISHED = {"none": "30.67%", "greedy": "6.03%", "distributed": "3.80%"}
_PUBLISHED_GAIN = "8%"  # in round trips, of the distributed rule over no control


def page(lab: BorderLab) -> Page:
    place = f"behind {lab.routers} routers" if lab.routers else "on one LAN"
    subject = (
        f"{counted(lab.hosts, 'host')} {place} ask for {show_percent(lab.load, 0)} of"
        f" {', '.join(map(show_rate, lab.capacities))}. Each run is measured for"
        f" {show_time(lab.duration)}, after {show_time(lab.warmup)}."
    )
    columns: Columns[BorderRun] = {
        "control": lambda run: run.name,
        "arrived": lambda run: show_percent(run.delivered, 1),
        "imbalance": lambda run: show_percent(run.deviation, 1),
    }
    if lab.routers:
        columns["paper"] = lambda run: _PUBLISHED.get(run.name, "-")
    columns |= {
        "moved": lambda run: show_percent(run.reassigned, 1),
        "response": lambda run: show_time(run.response_mean),
        "broken": lambda run: f"{run.broken:,}",
    }
    caption = "Moved is the part of the hosts that change border in a period."
    best = min(lab.runs, key=lambda run: run.response_mean)
    conclusion = [f"Responses were quickest with {best.name}."]
    runs = {run.name: run for run in lab.runs}
    if "none" in runs and "distributed" in runs:
        gain = 1 - runs["distributed"].response_mean / runs["none"].response_mean
        conclusion.append(
            f"With distributed they took {show_percent(abs(gain), 0)}"
            f" {'less' if gain > 0 else 'more'} time than with no control."
            f" The paper found {_PUBLISHED_GAIN} less."
        )
    return Page("Border lab", subject, conclusion, [tabulate("", lab.runs, columns, caption)])
