"""The published studies, run again."""

from dataclasses import dataclass

from flowsplit.core.errors import known_name
from flowsplit.core.limits import check_seed
from flowsplit.core.results import Progress, Result, no_progress, one_of
from flowsplit.core.specs import load
from flowsplit.papers.figures import Figure, Findings

STUDIES = {
    "bins": "flowsplit.papers.bins.study:run",
    "thr": "flowsplit.papers.thr.study:run",
    "dmlb": "flowsplit.papers.dmlb.study:run",
    "esb": "flowsplit.papers.esb.study:run",
    "multihome": "flowsplit.papers.multihome.study:run",
}


@dataclass(frozen=True)
class Reproduction(Result):
    ROWS = "figures"
    _REPORT = "reproduction"

    quick: bool
    seed: int
    studies: tuple[Findings, ...]
    figures: tuple[Figure, ...]


def reproduce(
    study: str | None = None,
    *,
    quick: bool = False,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Reproduction:
    """Run one study, or all five, and set each published figure beside ours.

    `quick` runs less, and so gives wider intervals.
    """
    check_seed(seed)
    names = list(STUDIES) if study is None else [known_name("study", study, STUDIES)]
    findings = tuple(
        load(STUDIES[name])(quick, seed, one_of(progress, n, len(names)))
        for n, name in enumerate(names)
    )
    figures = tuple(figure for found in findings for figure in found.figures)
    return Reproduction(quick, seed, findings, figures)
