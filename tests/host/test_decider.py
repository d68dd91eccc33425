"""A host's decisions, on a virtual clock."""

from ipaddress import ip_address, ip_network

import numpy as np
import pytest

from flowsplit.core.jit import interpreted
from flowsplit.core.measures import deviation
from flowsplit.host.config import HostConfig
from flowsplit.host.decide.decider import HostDecider
from flowsplit.host.decide.values import (
    BorderEnding,
    BorderWay,
    Hearing,
    HostObservation,
    HostSurvey,
)
from flowsplit.host.status.state import host_exposition, host_snapshot
from flowsplit.linux.values import Device, InterfaceAddress, NextHop
from flowsplit.service.announcements import BorderAnnouncement, LineState
from flowsplit.service.datagrams import Discard

ADDRESSES = [ip_address(f"10.0.0.{n}") for n in (1, 2, 3)]
CAPACITIES = np.array([8e6, 12e6, 6e6])
UP = (LineState.UP,) * 3


@pytest.fixture(autouse=True)
def without_compiler():
    with interpreted():
        yield


def survey(lan="10.0.0.0/16", default="lan", gateway=ADDRESSES[0], forwards=False):
    network = ip_network(lan)
    devices = {
        "lan": Device("lan", 2, addresses=(InterfaceAddress(network[99], network),)),
        "wifi": Device("wifi", 3),
        "vpn": Device("vpn", 4, point_to_point=True),
    }
    defaults = [] if default is None else [NextHop(ip_network("0.0.0.0/0"), default, gateway)]
    return HostSurvey(devices, defaults, forwards)


def heard(period=0, loads=(0, 0, 0), states=UP, by_tunnel=False):
    return [
        Hearing(
            ADDRESSES[n], BorderAnnouncement(state, by_tunnel, n, period, loads[n], CAPACITIES[n])
        )
        for n, state in enumerate(states)
        if state is not None
    ]


class Host:
    def __init__(self, place=None, seed=0, earlier=(), **settings):
        config = HostConfig(version=1, key_file="", seed=seed, **settings)
        self.decider = HostDecider(config, place or survey(), earlier)

    def hear(self, now, hearings=(), **more):
        """The border that it then uses, by its number."""
        self.desired = self.decider.decide(HostObservation(now, hearings=hearings, **more))
        ways = {way.slot: ADDRESSES.index(way.address) for way in self.desired.forwarding.ways}
        self.borders = [ways.get(slot) for slot in self.desired.choices]
        return self.borders[0]

    def started(self, **more):
        self.hear(0, heard(**more))
        self.hear(1, heard(**more))
        return self


def run_site(count, load, periods, faulty=False, policy="hybrid"):
    """Each period's imbalance, and the part of the hosts that moved. A move shows only half in
    the next period's loads, and a full line hides what is asked of it."""
    rng = np.random.default_rng(count)
    hosts = [Host(seed=seed, policy=policy).started() for seed in range(count)]
    before = table = np.zeros(count, int)
    history = [heard()]
    imbalances = []
    moved = []
    for period in range(1, periods + 1):
        rates = rng.normal(1, 0.1, count) * load * CAPACITIES.sum() / count
        asked = (np.bincount(table, rates, 3) + np.bincount(before, rates, 3)) / 2
        history.append(heard(period, np.minimum(asked, CAPACITIES)))
        imbalances.append(deviation(asked, CAPACITIES / CAPACITIES.sum()))
        before = table
        chosen = []
        for host in hosts:
            beats = [history[-1]]
            if faulty:  # one border's figures come late, a beat is lost, and the last is repeated
                late = rng.integers(3)
                mixed = [history[-2 if n == late else -1][n] for n in range(3)]
                beats = [mixed, history[-1] * 2]
                del beats[0][rng.integers(3)]
            for number, beat in enumerate(beats):
                border = host.hear(1 + period + number / 4, beat)
            chosen.append(border)
        table = np.array(chosen)
        moved.append(np.mean(table != before))
    return np.array(imbalances), np.array(moved)


@pytest.mark.parametrize("policy", ["distributed", "nearest", "hybrid"])
def test_a_crowded_border_is_relieved_and_the_site_comes_to_rest(policy):
    imbalances, moved = run_site(24, 0.7, 30, policy=policy)
    assert imbalances[0] > 1
    assert imbalances[15:].mean() < 0.08
    assert moved[15:].mean() < 0.02


def test_200_hosts_do_not_oscillate_on_late_lost_and_repeated_announcements():
    imbalances, moved = run_site(200, 0.7, 14, faulty=True)
    assert imbalances[8:].max() < 0.12
    assert moved[8:].mean() < 0.02


def test_nobody_moves_while_all_lines_have_room():
    imbalances, moved = run_site(24, 0.15, 8)
    assert imbalances.min() > 1
    assert not moved.any()


def test_a_lone_heavy_user_soon_stops_moving():
    host = Host().started()
    borders = [0]
    for period in range(1, 121):
        loads = np.where(np.arange(3) == borders[-1], CAPACITIES, 0)
        borders.append(host.hear(5 * period, heard(period, loads)))
    assert 2 <= np.count_nonzero(np.diff(borders)) <= 5


def test_vrrps_own_interface_counts_as_the_lan():
    place = survey(gateway=None, forwards=True)
    virtual = InterfaceAddress(ip_address("10.0.0.254"), ip_network("10.0.0.254/32"))
    place.devices["vrrp.51"] = Device("vrrp.51", 5, kind="macvlan", addresses=(virtual,))
    ways = Host(place).started().desired.forwarding.ways
    assert {(way.interface, way.aliases) for way in ways} == {("lan", ("vrrp.51",))}


def test_each_address_behind_a_router_has_its_own_draw():
    host = Host(survey(forwards=True)).started()
    for period in (1, 2):
        host.hear(1 + period, heard(period, (8e6, 0, 0)))
    counts = np.bincount(host.borders[1:])
    assert counts / counts.sum() == pytest.approx(CAPACITIES / CAPACITIES.sum(), abs=0.05)


@pytest.mark.parametrize(
    ("states", "border"),
    [
        ((LineState.DOWN, LineState.SPENT, LineState.UP), 2),
        ((LineState.DRAINED, LineState.SPENT, LineState.DOWN), 1),
        ((LineState.DRAINED, LineState.SPENT, LineState.BACKUP), 2),
        ((LineState.DOWN,) * 3, None),
    ],
)
def test_a_line_that_is_out_of_use_is_left_at_once(states, border):
    assert Host().started().hear(1.1, heard(states=states)) == border


@pytest.mark.parametrize(
    ("gateway", "states", "works"),
    [
        (ADDRESSES[0], (LineState.UP, LineState.DOWN, LineState.UP), True),
        (ADDRESSES[0], (LineState.DOWN, LineState.UP, LineState.UP), False),
        (ip_address("10.0.0.254"), UP, True),
        (ip_address("10.0.0.254"), (LineState.UP, LineState.DOWN, LineState.UP), False),
    ],
)
def test_a_border_is_bypassed_only_by_a_route_that_is_not_known_dead(gateway, states, works):
    host = Host(survey(gateway=gateway)).started(states=states)
    assert host.desired.forwarding.usual_works is works


def test_a_silent_border_is_asked_then_left_and_only_later_loses_its_calls():
    host = Host().started()
    others = heard(states=(None, LineState.UP, LineState.DOWN))
    assert host.hear(2.3, others) == 0
    assert host.desired.queries == [(ADDRESSES[0], 0)]
    assert host.hear(3, others) == 1
    assert host.desired.endings == [BorderEnding(1, datagrams=False)]
    host.hear(11, others)
    assert host.desired.endings == [BorderEnding(1, datagrams=True)]


def test_a_border_whose_daemon_was_stopped_keeps_its_calls():
    host = Host().started()
    host.hear(1.5, heard(states=(LineState.DRAINED, LineState.UP, LineState.UP)))
    host.hear(60, heard(states=(None, LineState.UP, LineState.UP)))
    assert not any(ending.datagrams for ending in host.desired.endings)


def test_after_a_suspend_nothing_is_trusted_until_it_is_heard():
    host = Host().started()
    assert host.hear(3600) is None
    assert host.hear(3601, heard()) == 0


def test_on_another_lan_no_route_to_the_old_borders_is_left():
    host = Host().started()
    assert host.hear(1.1, survey=survey("192.168.7.0/24")) is None
    assert host.desired.forwarding.ways == ()


@pytest.mark.parametrize("default", ["vpn", "wifi", "", None])
def test_a_default_route_that_leads_elsewhere_or_nowhere_is_obeyed(default):
    assert Host(survey(default=default)).started().borders == [None]


def test_far_borders_need_a_working_tunnel_and_ospf_outranks_stated_costs():
    place = survey("192.168.7.0/24", gateway=None)._replace(towards=dict.fromkeys(ADDRESSES, "lan"))
    settings = {"borders": ADDRESSES, "costs": dict(zip(ADDRESSES, (30, 10, 20), strict=True))}
    assert Host(place, **settings).started().borders == [None]
    assert Host(place, **settings).started(by_tunnel=True).borders == [1]
    host = Host(place, **settings).started()
    assert host.hear(1.5, heard(by_tunnel=True), costs={ADDRESSES[2]: 5}) == 2


def test_a_restart_keeps_each_borders_slot():
    host = Host(earlier=[BorderWay(1, ADDRESSES[2], "lan")]).started()
    assert BorderWay(1, ADDRESSES[2], "lan") in host.desired.forwarding.ways
    assert len({way.slot for way in host.desired.forwarding.ways}) == 3


def test_a_wrong_clock_is_a_warning_that_ends_with_it():
    host = Host()
    assert host.hear(0, [Hearing(ADDRESSES[0], None, Discard.CLOCK)]) is None
    assert "Run NTP" in str(host.decider.warnings[-1])
    assert not any(host.started().decider.warnings)


def test_the_metrics_show_the_loads_and_the_choice():
    host = Host().started(loads=(800, 0, 0))
    lines = host_exposition(host_snapshot(host.decider, None, [])).splitlines()
    assert 'flowsplit_host_border_load_bytes_per_second{border="10.0.0.1"} 100' in lines
    assert 'flowsplit_host_border_chosen{border="10.0.0.1"} 1' in lines
    assert 'flowsplit_host_border_chosen{border="10.0.0.2"} 0' in lines
