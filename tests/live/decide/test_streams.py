"""Which inbound flows are found to be streams, and what they leave to the rest."""

import math
import random

import pytest

from flowsplit.linux.values import Counted
from flowsplit.live.decide.observation import QueueCounts
from flowsplit.live.decide.shaping.inbound import InboundControl
from flowsplit.live.decide.shaping.rate import LEAST_RATE
from flowsplit.live.decide.shaping.streams import StreamFinder

TICK = 0.05
LIMIT = 10e6


class SharedQueue:
    """A fair queue for one TCP download, which takes whatever it can, and some other flows."""

    def __init__(self, round_trip=0.03):
        self.control = InboundControl(LIMIT)
        self.control.rate = LIMIT
        self.finder = StreamFinder()
        self.now = 0.0
        self._round_trip = round_trip
        self._sizes = {}
        self._offered = self._spared = self._sent = 0.0  # bytes

    def run(self, seconds, *rates):
        """The part of each flow that is lost, if they come at these bit/s."""
        lost = [0.0] * len(rates)
        for _ in range(round(seconds / TICK)):
            queued = {n: rate for n, rate in enumerate(rates) if n not in self.finder.spared}
            limit = self.control.queue_rate(self.now)
            excess = {n: max(rate - limit / (len(queued) + 1), 0) for n, rate in queued.items()}
            for number, rate in excess.items():
                lost[number] += rate * TICK / seconds / rates[number]
            self._count(rates, sum(rates) - sum(queued.values()), limit, sum(excess.values()))
        return lost

    def _count(self, rates, spared, sent, dropped):
        self.now += TICK
        self._offered += (spared + sent + dropped) * TICK / 8
        self._spared += spared * TICK / 8
        self._sent += sent * TICK / 8
        self._sizes = {n: self._sizes.get(n, 0) + rate * TICK / 8 for n, rate in enumerate(rates)}
        meter = self.control.meter
        meter.count(self.now, QueueCounts(Counted(self._offered, 0), self._sent, self._spared))
        self.control.follow(self.now, TICK, False, self._round_trip)
        self.finder.count(self.now, self._sizes, self.control, self._round_trip)


@pytest.mark.parametrize("rates", [[5.5e6], [7e6], [8.8e6], [2.9e6] * 3, [5.8e6, 3e6]])
def test_streams_soon_lose_nothing_and_the_download_has_the_rest(rates):
    queue = SharedQueue()
    assert max(queue.run(4, *rates)) > 0
    assert queue.run(60, *rates) == [0] * len(rates)
    assert queue.control.queue_rate(queue.now) == pytest.approx(LIMIT - sum(rates))


def test_a_flow_within_its_share_stays_queued():
    queue = SharedQueue()
    queue.run(10, 4e6)
    assert not queue.finder.spared


def test_a_download_that_bears_some_loss_is_not_let_loose_on_the_whole_line():
    queue = SharedQueue()
    rate = 5.5e6  # like BBR, it sends a tenth more than arrives
    rates = []
    for _ in range(600):
        (lost,) = queue.run(0.1, rate)
        rate = min(rate * (1 - lost) * 1.1, LIMIT)
        rates.append(rate)
    assert sum(rates) / len(rates) < 0.6 * LIMIT


def test_what_drains_from_a_long_queue_is_not_taken_for_a_stream():
    queue = SharedQueue(round_trip=1.0)
    queue.run(3, 0.9 * LIMIT)
    assert not queue.finder.spared


def test_downloads_that_fill_the_line_between_them_are_not_streams():
    queue = SharedQueue()
    queue.run(20, LIMIT / 2, LIMIT / 2)
    assert not queue.finder.spared


def test_a_stream_whose_rate_varies_loses_little():
    chance = random.Random(1)
    queue = SharedQueue()
    lost = [queue.run(2, chance.uniform(2e6, 8e6))[0] for _ in range(60)]
    assert sum(lost) / len(lost) < 0.02


def test_beside_a_stream_that_nearly_fills_the_line_the_rest_may_take_what_it_can():
    queue = SharedQueue()
    queue.run(10, 0.95 * LIMIT)
    assert queue.finder.spared
    assert queue.control.queue_rate(queue.now) == LIMIT


def test_a_stream_that_ends_is_forgotten():
    queue = SharedQueue()
    queue.run(4, 8e6)
    queue.run(1)
    assert not queue.finder.spared
    assert queue.control.queue_rate(queue.now) == LIMIT


@pytest.mark.parametrize("seed", range(5))
def test_the_rest_is_never_starved_nor_given_more_than_the_line(seed):
    chance = random.Random(seed)
    queue = SharedQueue()
    for _ in range(40):
        rates = [chance.uniform(4e5, 12e6) for _ in range(chance.randrange(4))]
        queue.run(chance.choice([0.1, 1, 3]), *rates)
        assert LEAST_RATE < LIMIT / 20 <= queue.control.queue_rate(queue.now) <= LIMIT


def test_a_line_that_was_never_full_has_no_limit():
    assert InboundControl(math.inf).queue_rate(0.0) == math.inf
