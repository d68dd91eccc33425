"""Limits and defaults that several engines share. Importing this costs nothing."""

from flowsplit.core.errors import within

MAX_BINS = 1 << 20  # a bin can be a host, and large sites have 100,000 of them
MAX_PATHS = 256  # a path's number fits in one byte
MAX_SEED = (1 << 32) - 1  # the width of the nftables jhash seed
MIN_INTERVAL = 1e-3  # a shorter one holds too few packets to measure
MAX_INTERVAL = 86_400.0  # a day: load follows the time of day, and longer would hide that

DEFAULT_BINS = 1024  # a bin is then 0.1% of even traffic, so shares can be set that finely
DEFAULT_INTERVAL = 1.0  # many round trips, so TCP settles between two decisions

# A flow that is silent for this many seconds has ended: NetFlow's usual inactive timeout.
FLOW_TIMEOUT = 15.0


def check_seed(seed: int) -> None:
    within("the seed", seed, 0, MAX_SEED)


def check_interval(seconds: float) -> None:
    within("the interval in seconds", seconds, MIN_INTERVAL, MAX_INTERVAL)
