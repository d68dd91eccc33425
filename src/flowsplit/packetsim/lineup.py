"""Which policies a simulation runs: the registry's, and the baseline `single`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.policies.base import Policy
from flowsplit.policies.registry import PolicyLike, policy_list, policy_name

SINGLE = "single"

_QUEUEING_ALLOWANCE = 0.01


class SinglePath(Policy):
    """No splitting: everything takes the first of the weightiest paths."""

    def layout(self, bins: int, targets: Floats) -> Ints:
        return np.full(bins, targets.argmax())


def steady_for(delays: Sequence[float]) -> str:
    """The setting of `steady` that suits paths with these delays.

    A bin moves for free once its last packet is far enough ahead not to be overtaken, and
    surplus bytes are paid back within a few round trips.
    """
    quiet = max(delays) - min(delays) + _QUEUEING_ALLOWANCE
    return f"steady:quiet={quiet * 1e3:.0f}ms,repay=250ms"


def default_lineup(delays: Sequence[float]) -> dict[str, PolicyLike]:
    return lineup(
        ["table", SINGLE, "packet", "fast-switching", "flowlet", "thr", steady_for(delays)]
    )


def lineup(given: Any) -> dict[str, PolicyLike]:
    """One policy or several, checked, each under a name of its own."""
    listed = [given] if isinstance(given, str) or not isinstance(given, Sequence) else given
    named: dict[str, PolicyLike] = {}
    for spec in policy_list([SinglePath if _is_single(spec) else spec for spec in listed]):
        name = SINGLE if spec is SinglePath else policy_name(spec)
        named[f"{name} ({len(named) + 1})" if name in named else name] = spec
    return named


def _is_single(spec: PolicyLike) -> bool:
    return isinstance(spec, str) and spec.strip().lower() == SINGLE
