"""Probes and cross probes together, on a virtual clock."""

import math
from ipaddress import ip_address

import pytest

from flowsplit.live.config.model import HealthConfig
from flowsplit.live.config.values import Target
from flowsplit.live.decide.health.cross_probe import CrossProbe
from flowsplit.live.decide.health.link import LinkHealth
from flowsplit.live.decide.health.uplinks import Fault, Uplink
from flowsplit.live.decide.health.verdict import Verdict
from flowsplit.live.decide.observation import Answer, ProbeKey

SETTINGS = HealthConfig()
MODEM, FAR_END = (Target("ping", ip_address(text)) for text in ("192.0.2.1", "198.51.100.1"))
UNANSWERED = Fault.UNANSWERED
SILENT = "no answer to probes for 2 s"


def reasons(modem_silent):
    """Each reason given in turn, if the line is dead beyond the modem from 1 s to 20 s."""
    link = LinkHealth(Uplink(1, probes=(MODEM,)), verdict=Verdict(True, tried=True))
    found = []
    sent = dict.fromkeys(("usual", "suspect", "control"), 0)
    for now in (tick / 100 for tick in range(3000)):
        if now == 1.5:
            link.cross_probe = CrossProbe(now, (FAR_END,), control=2, thorough=False)
        series = {"usual": (link.rounds, MODEM, not modem_silent[0] <= now < modem_silent[1])}
        if cross := link.cross_probe:
            series["suspect"] = (cross.rounds, FAR_END, now >= 20)
            series["control"] = (cross.control_rounds, FAR_END, True)
        for role, (rounds, target, answers) in series.items():
            if rounds > sent[role] and answers:
                link.hear(Answer(ProbeKey(1, 4, role), target, rounds, now, 0.01), SETTINGS)
            sent[role] = rounds
        link.judge(now, SETTINGS)
        if found[-1:] != [link.verdict.reason]:
            found.append(link.verdict.reason)
    return found[1:]


@pytest.mark.parametrize(
    ("modem_silent", "expected"),
    [
        ((math.inf, math.inf), [UNANSWERED]),
        ((1, 22), [SILENT]),
        ((1, 10), [SILENT, UNANSWERED]),
        ((10, 15), [UNANSWERED]),
    ],
)
def test_a_path_keeps_the_reason_that_failed_it_while_that_holds(modem_silent, expected):
    assert reasons(modem_silent) == [*expected, "recovering", ""]
