"""A model's flows through every policy, and their verdict."""

from statistics import fmean

from flowsplit.compare.advice import advise_on_shares
from flowsplit.compare.contenders import Contenders, check_size, verdict_seeds
from flowsplit.compare.flowsim.model import parse_model
from flowsplit.compare.flowsim.simulation import simulate_flows
from flowsplit.compare.outcome import averaged
from flowsplit.compare.setup import RouterSetup
from flowsplit.compare.verdicts import ComparedTraffic, Direction, TrafficFindings
from flowsplit.core.errors import InputError
from flowsplit.core.results import Progress, one_of


def examine_model(
    spec: str, router: RouterSetup, contenders: Contenders, trials: int, progress: Progress
) -> TrafficFindings:
    """The findings for a model, which runs so long that its verdict needs no extra trials."""

    model = parse_model(spec)
    policies = list(contenders.replayed.values())
    check_size(contenders, router, 1)
    runs = [
        simulate_flows(model, router.seeded(seed), policies, one_of(progress, trial, trials))
        for trial, seed in enumerate(verdict_seeds(router.hasher.seed, trials, 0))
    ]
    size = round(fmean(run.bits for run in runs) / 8)
    flows = round(fmean(r.flows for r in runs))
    if not size:
        raise InputError("no flow was active", place="model", fix="Raise erlangs or seconds.")
    outcomes = dict(
        zip(contenders.replayed, zip(*(run.outcomes for run in runs), strict=True), strict=True)
    )
    return TrafficFindings(
        ComparedTraffic(spec, "model", True, 0, size, flows, model.seconds),
        {name: averaged(name, each) for name, each in outcomes.items()},
        (Direction("all", 1.0, (advise_on_shares("routed", outcomes, contenders.movers),)),),
        model.seconds,
    )
