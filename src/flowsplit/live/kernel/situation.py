"""All that the changing chains depend on."""

from typing import NamedTuple, TypeAlias

from flowsplit.core.arrays import Bools
from flowsplit.live.kernel.links import Links

# For IPv4 and for IPv6: the paths, by index, that a rule's new flows are to take now.
Choice: TypeAlias = tuple[tuple[int, ...], ...]


class Situation(NamedTuple):
    active: Bools  # per path and IP version: new traffic may go there
    links: Links
    delay_spread: float = 0.0  # seconds by which the paths' round trips differ
    choices: tuple[Choice, ...] = ()  # for each of the plan's preferences; none before any is made
    closed: tuple[int, ...] = ()  # paths that have spent their quota, and may carry nothing more
