"""The loop's parts, run as plain Python beside slow and obvious twins."""

import heapq

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.packetsim import events, state
from flowsplit.packetsim.histogram import bucket, histogram, quantile
from flowsplit.packetsim.receiver import RECEIVER, accept, judge_order
from flowsplit.packetsim.sender import SENDER, acknowledge, connect, next_segment, time_out
from flowsplit.packetsim.state import NONE
from flowsplit.packetsim.tcp import parse_tcp


def records(dtype, count=1):
    return np.zeros(count, dtype).view(np.recarray)


def burst(sender, tcp, now):
    return list(iter(lambda: next_segment(sender, tcp, now)[0], NONE))


def established(spec):
    sender, tcp = records(SENDER)[0], parse_tcp(spec)
    connect(sender, tcp, 10**9)
    assert burst(sender, tcp, 0.0) == [0]
    acknowledge(sender, tcp, 1, 0, 0.0, 0.1)
    return sender, tcp


@given(st.lists(st.none() | st.floats(0, 100), max_size=60))
def test_the_calendar_agrees_with_heapq(steps):
    control, twin = records(state.CONTROL)[0], []
    heap, pool = records(state.DUE, 60), records(state.EVENT, 60)
    for index, time in enumerate(steps):
        if time is not None:
            pool[index].time = time
            events.schedule(control, heap, pool, index, NONE)
            heapq.heappush(twin, time)
        elif twin:
            assert pool[events.take_first(control, heap, pool)].time == heapq.heappop(twin)


@given(st.lists(st.integers(0, 12), max_size=40))
def test_the_receiver_agrees_with_a_set(segments):
    receiver, seen = records(RECEIVER)[0], set()
    for segment in segments:
        assert accept(receiver, segment) == (segment not in seen)
        seen.add(segment)
        assert receiver.wanted == min(set(range(14)) - seen)


def test_loss_is_out_of_order_but_only_overtaking_is_reordering():
    def verdicts(arrivals):
        receiver = records(RECEIVER)[0]
        return np.sum([judge_order(receiver, *arrival) for arrival in arrivals], axis=0).tolist()

    assert verdicts([(1, 1), (3, 3), (4, 4), (2, 5), (5, 6)]) == [2, 0]
    assert verdicts([(1, 1), (3, 3), (4, 4), (2, 2), (5, 5)]) == [2, 1]


def test_reno_retransmits_on_the_third_duplicate_and_halves():
    sender, tcp = established("reno:initial=10")
    assert burst(sender, tcp, 0.1) == list(range(1, 11))
    sent = []
    for segment in range(2, 11):
        acknowledge(sender, tcp, 1, segment, 0.1, 0.2)
        sent.append(burst(sender, tcp, 0.2))
    assert sent == [[11], [12], [1], [], [], [], [], [13], [14]]
    assert sender.cwnd == sender.ssthresh == 5


@pytest.mark.parametrize("spec", ["reno", "cubic"])
def test_timeouts_double_up_to_a_minute_and_resend_one_segment(spec):
    sender, tcp = established(spec)
    burst(sender, tcp, 0.1)
    times = [0.1]
    for _ in range(10):
        times.append(sender.deadline)
        time_out(sender, tcp, times[-1])
        assert burst(sender, tcp, times[-1]) == [1]
    assert np.diff(times) == pytest.approx(np.minimum(0.3 * 2.0 ** np.arange(10), 60))


@pytest.mark.parametrize(("spec", "kept"), [("reno:initial=10", 5), ("cubic", 7)])
def test_only_the_first_timeout_of_a_segment_lowers_the_threshold(spec, kept):
    sender, tcp = established(spec)
    burst(sender, tcp, 0.1)
    for _ in range(3):
        time_out(sender, tcp, now := sender.deadline)
        burst(sender, tcp, now)
        assert sender.ssthresh == kept


@pytest.mark.parametrize("spec", ["reno", "cubic"])
def test_after_a_lost_syn_one_segment_goes_with_a_timeout_of_three_seconds(spec):
    sender, tcp = records(SENDER)[0], parse_tcp(spec)
    connect(sender, tcp, 10**9)
    burst(sender, tcp, 0.0)
    time_out(sender, tcp, 1.0)
    assert burst(sender, tcp, 1.0) == [0]
    acknowledge(sender, tcp, 1, 0, 1.0, 1.1)
    assert burst(sender, tcp, 1.1) == [1] and sender.deadline == pytest.approx(4.1)


@given(st.lists(st.tuples(st.integers(0, 5), st.booleans()), max_size=60))
def test_the_scoreboard_counts_what_rfc_6675_defines(steps):
    sender, tcp = established("cubic")
    flying, arrived, resent = burst(sender, tcp, 0.1), {0}, set()
    for position, lost in steps:
        segment = flying.pop(position % len(flying))
        if not lost:
            arrived.add(segment)
            acknowledge(sender, tcp, min(set(range(1000)) - arrived), segment, 0.1, 0.2)
        high = sender.high
        fresh = burst(sender, tcp, 0.2)
        holes = set(range(sender.high)) - arrived
        deemed_lost = {hole for hole in holes if sum(s > hole for s in arrived) >= 3}
        again = {segment for segment in fresh if segment < high}
        assert again <= deemed_lost - resent
        resent |= again
        assert sender.missing == len(deemed_lost - resent)
        assert sender.high - sender.unacked - sender.sacked == len(holes)
        flying += fresh
        if not flying:
            break


@pytest.mark.parametrize(
    ("rtts", "growths"),
    [
        ([0.1] * 6, [2] * 6),
        ([0.1, 0.1, 0.12, 0.12, 0.1, 0.1], [2, 2, None, 1.25, None, 2]),
        ([0.1, 0.1] + [0.12] * 7, [2, 2, None, 1.25, 1.25, 1.25, 1.25, 1, 1]),
    ],
)
def test_hystart_slows_down_when_round_trips_grow(rtts, growths):
    sender, tcp = established("cubic")
    for rtt, growth in zip(rtts, growths, strict=True):
        before, flying = sender.cwnd, range(sender.unacked, sender.high) or burst(sender, tcp, 0.1)
        for segment in flying:
            acknowledge(sender, tcp, segment + 1, segment, 0.2 - rtt, 0.2)
            burst(sender, tcp, 0.2)
        assert growth is None or sender.cwnd / before == pytest.approx(growth, abs=0.05)


def test_quantiles_are_good_to_one_percent():
    times = np.random.default_rng(0).lognormal(-3, 2, 20_000)
    counts = histogram(times)
    assert counts.tolist() == np.bincount([bucket(t) for t in times], None, len(counts)).tolist()
    for fraction in (0.1, 0.5, 0.99):
        assert quantile(counts, fraction) == pytest.approx(np.quantile(times, fraction), rel=0.01)
