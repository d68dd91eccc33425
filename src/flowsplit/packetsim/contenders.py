"""The policies that a simulation runs unless it is given others."""

from collections.abc import Sequence

from flowsplit.policies.registry import PolicyLike, named_policies

_QUEUEING_ALLOWANCE = 0.01  # seconds by which the paths' queues may differ


def steady_for(delays: Sequence[float]) -> str:
    """The setting of `steady` that suits paths with these delays.

    A bin moves for free once its last packet is far enough ahead not to be overtaken, and
    surplus bytes are paid back within a few round trips.
    """
    quiet = max(delays) - min(delays) + _QUEUEING_ALLOWANCE
    return f"steady:quiet={quiet * 1e3:.0f}ms,repay=250ms"


def default_contenders(delays: Sequence[float], pinned: bool = False) -> dict[str, PolicyLike]:
    if pinned:
        return named_policies(["table", "random", "round-robin", "steady", "quickest"])
    return named_policies(
        ["table", "single", "packet", "fast-switching", "flowlet", "thr", steady_for(delays)]
    )
