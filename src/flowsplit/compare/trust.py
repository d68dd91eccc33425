"""How far a verdict can be trusted: is the recording long enough, and does the model fit it?"""

from flowsplit.compare.advice import NOTICEABLE
from flowsplit.compare.transfers.demand import STREAM_SECONDS
from flowsplit.compare.verdicts import Direction
from flowsplit.core.statistics import clearly_below
from flowsplit.core.units import show_time

FEW_INTERVALS = 10  # a policy needs several to learn the load before it can gain
_MOSTLY_CUT = 0.5  # of the bytes: beyond this, more is guessed about the transfers than is seen

# Real TCP in the lab is within a fifth of the model, and one run's luck adds as much again.
_FAR_APART = 0.5


def why_too_short(direction: Direction, span: float, interval: float) -> str | None:
    """A sentence on why a recording of `span` seconds cannot be judged; None if it can."""
    start = f"This recording is too short to judge: it lasts {show_time(span)}"
    if direction.advice[0].measure == "inaccuracy":
        if span >= (FEW_INTERVALS - 1) * interval:  # it need not fill its last interval
            return None
        return (
            f"{start}, and a policy decides only every {show_time(interval)}. Record for some "
            "minutes, or give a shorter --interval."
        )
    recorded = direction.usage and direction.usage.recorded
    if recorded and recorded.cut > _MOSTLY_CUT:
        return (
            f"{start}, and {recorded.cut:.0%} of its bytes are in flows that began before it or "
            "went on after it. Record for longer, such as ten minutes."
        )
    if span < STREAM_SECONDS:
        return f"{start}, less than one large download may take. Record for some minutes."
    return None


def model_mismatch(direction: Direction) -> str | None:
    """A warning if a capture's own transfer times are far from the model's for today's policies."""
    recorded = direction.usage and direction.usage.recorded
    if not recorded or direction.advice[0].measure != "completion":
        return None
    real = recorded.completion_mean
    modelled = [advice.standing(advice.today).score for advice in direction.advice]
    if all(clearly_below(t, real, noticeable=NOTICEABLE, tie=_FAR_APART) for t in modelled):
        cause = (
            "Something else holds them back, such as slow servers, loss, or paths that are slower "
            "than --paths says. Expect a smaller gain than the model gives."
        )
    elif all(clearly_below(real, t, noticeable=NOTICEABLE, tie=_FAR_APART) for t in modelled):
        cause = (
            "The capture was made on faster paths than --paths says, or under a better policy. "
            "If neither is so, do not trust these times."
        )
    else:
        return None
    return (
        f"The model and the capture are far apart: transfers took {show_time(real)} on average in "
        f"the capture, and take {show_time(modelled[0])} in the model of today's policy. {cause}"
    )
