"""The shaper's rule, against a fluid model of a line: see queues.py."""

import math
import random
from statistics import fmean

import pytest

from flowsplit.linux.values import Counted
from flowsplit.live.decide.observation import QueueCounts
from flowsplit.live.decide.shaping.inbound import InboundControl
from flowsplit.live.decide.shaping.rate import LEAST_RATE
from tests.live.decide.queues import ModelLine

LINE = (20e6, 5e6)
UNSTATED = (math.inf, math.inf)


def loaded(stated=LINE, down=math.inf, up=math.inf, settling=5, **how):
    line = ModelLine(LINE, stated, **how)
    line.run(1)
    line.down.demand, line.up.demand = down, up
    line.run(settling)
    return line


def test_the_model_bloats_without_a_shaper():
    line = ModelLine(LINE, UNSTATED)
    line.answers = False
    line.up.demand = math.inf
    line.run(10)
    assert line.run(10)[0] > 0.5


@pytest.mark.parametrize("has_clock", [True, False])
@pytest.mark.parametrize("full", [(0,), (1,), (0, 1)], ids=["down", "up", "both"])
def test_a_full_line_keeps_a_short_queue(full, has_clock):
    demands = [math.inf if way in full else 0 for way in (0, 1)]
    delay, used = loaded(LINE, *demands, has_clock=has_clock).run(20)
    assert delay < 0.03
    assert all(used[way] > 0.88 for way in full)


@pytest.mark.parametrize("error", [0.1, 0.5, 2, 10, math.inf])
def test_the_stated_capacity_is_only_a_guess(error):
    delay, used = loaded([rate * error for rate in LINE], settling=15).run(15)
    assert delay < 0.05
    assert min(used) > 0.8


@pytest.mark.parametrize("has_clock", [True, False])
def test_a_direction_that_slows_down_costs_the_other_little(has_clock):
    line = loaded(has_clock=has_clock)
    line.up.capacity /= 3
    line.run(5)
    delay, used = line.run(10)
    assert delay < 0.1
    assert min(used) > 0.8


def test_the_rate_follows_a_line_down_and_up():
    line = loaded(up=0)
    line.down.capacity /= 4
    line.run(1)
    assert line.rates[0] < line.down.capacity
    line.run(5)
    line.down.capacity *= 4
    line.run(5)
    assert line.run(5)[1][0] > 0.85
    assert line.rates[1] > 0.9 * LINE[1]


def test_a_longer_route_is_not_taken_for_a_queue():
    line = loaded()
    line.round_trip += 0.08
    line.run(4)
    assert min(line.run(5)[1]) > 0.85


def test_a_noisy_line_is_not_throttled():
    line = ModelLine(LINE, LINE, jitter=0.03)
    line.run(5)
    line.down.demand = math.inf
    assert line.run(20)[1][0] > 0.85


@pytest.mark.parametrize("has_clock", [True, False])
@pytest.mark.parametrize("span", [(0.04, 0.04), (0.3, 0.3), (0.01, 0.15), (0.03, 0.06), (0, 0.5)])
@pytest.mark.parametrize("up", [0, math.inf])
def test_a_target_that_gets_slow_does_not_throttle_the_line(span, has_clock, up):
    line = loaded(up=up, has_clock=has_clock)
    chance = random.Random(1)
    line.target_delay = lambda: chance.uniform(*span)
    first, later = line.run(5)[1], line.run(15)[1]
    assert min(first[0], later[0]) > 0.7


@pytest.mark.parametrize("stated", [LINE, UNSTATED])
@pytest.mark.parametrize("demand", [0.4 * LINE[0], math.inf])
def test_a_radios_wandering_delay_does_not_walk_the_rate_down(stated, demand):
    line = loaded(stated, down=demand, up=0)
    chance = random.Random(1)
    used = []
    for _ in range(400):
        line.round_trip = chance.uniform(0.03, 0.07)
        used.append(line.run(chance.choice([0.05, 0.15, 0.3]))[1][0])
    assert fmean(used[200:]) > min(0.95 * demand / LINE[0], 0.88)


@pytest.mark.parametrize("has_clock", [True, False])
def test_it_does_not_give_the_line_away_to_a_download_beside_the_router(has_clock):
    line = loaded(up=0, has_clock=has_clock)
    began = line.now
    line.target_delay = lambda: 0.06 + 0.04 * ((line.now - began) % 12)  # CUBIC's sawtooth
    line.run(5)
    assert line.follower.standoff.is_on
    assert line.run(90)[1][0] > 0.85
    line.target_delay = lambda: 0.0
    line.run(3)
    assert not line.follower.standoff.is_on
    line.down.capacity /= 2
    line.run(5)
    assert line.run(5)[0] < 0.1


@pytest.mark.parametrize("step", [0.3, 0.6, 1.0])
def test_a_line_that_keeps_fading_is_not_taken_for_a_shared_one(step):
    line = loaded()
    for _ in range(8):
        line.down.capacity *= 0.7
        line.up.capacity *= 0.75
        line.run(step)
        assert not line.follower.standoff.is_on


@pytest.mark.parametrize("has_clock", [True, False])
@pytest.mark.parametrize("round_trip", [0.15, 0.3, 0.6])
def test_a_long_round_trip_costs_little(round_trip, has_clock):
    delay, used = loaded(round_trip=round_trip, has_clock=has_clock, settling=30).run(30)
    assert delay < round_trip / 4  # since a queue shows only a round trip later
    assert min(used) > 0.75


def test_a_flood_that_heeds_no_loss_does_not_cost_half_the_line():
    line = loaded(up=0)
    line.down.flood = 1.2 * LINE[0]
    assert line.run(30)[1][0] > 0.85
    line.down.flood = 0
    line.run(5)
    assert line.run(5)[0] < 0.05


def test_the_limit_is_lifted_while_it_only_costs_a_stream_its_packets():
    line = loaded(up=0)
    line.down.flood, line.down.datagram_part = 1.05 * LINE[0], 0.9
    line.run(5)
    assert line.rates[0] == math.inf
    assert line.run(200)[1][0] > 0.98
    line.down.flood = line.down.datagram_part = 0
    line.run(2)
    assert line.rates[0] < LINE[0]
    line.run(10)
    assert line.run(5)[0] < 0.05


@pytest.mark.parametrize("fade", [1, 0.5, 0.1])
def test_quic_is_shaped_like_tcp(fade):
    line = ModelLine(LINE, LINE)
    line.run(1)
    line.down.demand, line.down.datagram_part = math.inf, 1.0
    for second in range(40):
        line.down.capacity = LINE[0] * (fade if second % 10 > 5 else 1)
        line.run(1)
        assert line.rates[0] < math.inf


def test_a_lifted_limit_comes_back_for_senders_that_listen():
    line = loaded(up=0)
    line.down.datagram_part = 1.0
    line.run(2)
    line.follower.inbound.lifted.begin(line.now)
    assert line.run(29)[0] > 0.3
    line.run(15)
    assert line.run(15)[0] < 0.05


@pytest.mark.parametrize(("spared", "left"), [(0, 9.4e6), (6e6, 3.4e6), (9.3e6, 0.47e6)])
def test_the_rest_has_what_streams_leave(spared, left):
    control = InboundControl(10e6)
    for now in (0, 1):
        size = round(now * spared / 8)
        control.meter.count(now, QueueCounts(Counted(size, 0), 0, size, size))
    assert control.queue_rate(1) == pytest.approx(left)


def test_a_queue_that_creeps_up_on_a_line_without_a_limit_is_found():
    line = ModelLine((200e6, 20e6), UNSTATED)
    line.run(1)
    line.down.demand = 201e6
    line.run(12)
    assert 170e6 < line.rates[0] < 210e6


def test_a_stream_outlives_a_spike_that_is_not_its_doing():
    line = loaded(down=2e6, up=0)
    line.round_trip += 0.2
    line.run(0.3)
    line.round_trip -= 0.2
    assert line.run(2)[1][0] * LINE[0] > 0.95 * 2e6
    line.run(15)
    assert line.rates[0] > 0.8 * LINE[0]


@pytest.mark.parametrize("has_clock", [True, False])
def test_a_spike_does_not_make_light_traffic_the_lines_limit(has_clock):
    line = loaded(UNSTATED, down=1e6, up=5e5, has_clock=has_clock)
    for _ in range(5):
        line.round_trip += 0.15
        line.run(0.3)
        line.round_trip -= 0.15
        line.run(3)
    assert line.rates == [math.inf, math.inf]


def test_a_line_of_a_quarter_megabit_is_shaped():
    line = ModelLine((1e6, 256e3), UNSTATED)
    line.run(1)
    line.up.demand = 500e3
    line.run(15)
    delay, used = line.run(20)
    assert delay < 0.2
    assert used[1] > 0.85
    assert not line.follower.standoff.is_on


def test_without_answers_it_goes_back_to_what_is_stated():
    line = loaded(UNSTATED)
    assert max(line.rates) < math.inf
    line.answers = False
    line.run(7)
    assert line.rates == [math.inf, math.inf]


@pytest.mark.parametrize("seed", range(8))
def test_it_recovers_from_any_history(seed):
    chance = random.Random(seed)
    line = ModelLine(LINE, chance.choice([LINE, UNSTATED]), has_clock=seed % 2, seed=seed)
    for _ in range(12):
        for way, usual in zip((line.down, line.up), LINE, strict=True):
            way.capacity = usual * chance.choice([0.02, 0.3, 1, 2])
            way.demand = chance.choice([0, 1e6, math.inf])
        line.round_trip = chance.choice([0.01, 0.03, 0.2])
        line.answers = chance.random() > 0.2
        line.run(chance.choice([0.2, 1, 4]))
        assert min(line.rates) >= LEAST_RATE
    line.round_trip, line.answers = 0.03, True
    for way, usual in zip((line.down, line.up), LINE, strict=True):
        way.capacity, way.demand = usual, math.inf
    line.run(20)
    delay, used = line.run(10)
    assert delay < 0.1
    assert min(used) > 0.8


def test_a_plain_ping_among_timestamps_does_no_harm_just_after_a_longer_route():
    line = loaded(up=0)
    hear = line.follower.hear

    def hear_both(answer):
        hear(answer._replace(outward=None))
        hear(answer)

    line.follower.hear = hear_both
    line.round_trip += 0.2
    line.run(4)
    assert line.run(5)[1][0] > 0.85
