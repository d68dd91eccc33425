"""Probes and witnesses together, on a virtual clock."""

import math
from ipaddress import ip_address
from types import SimpleNamespace

import pytest

from flowsplit.live.config.model import HealthConfig
from flowsplit.live.config.values import Target
from flowsplit.live.health.inquiry import Inquiry
from flowsplit.live.health.probes import Answer
from flowsplit.live.health.watcher import UNANSWERED, Watcher
from flowsplit.live.kernel.links import Link

MODEM, WITNESS = (Target("ping", ip_address(text)) for text in ("192.0.2.1", "198.51.100.1"))
SILENT = "no answer to probes for 2 s"


def prober(answers):
    """Makes probers whose probe at time t is answered at once if `answers(t)`."""

    def make(targets, heard):
        rounds = []

        def send(now):
            rounds.append(now)
            if answers(now):
                arriving.append((heard, Answer(targets[0], len(rounds), 0.01)))

        return SimpleNamespace(send=send, close=lambda: None)

    make.arriving = arriving = []
    return make


def reasons(modem_silent):
    """Each reason given in turn, if the line is dead beyond the modem from 1 s to 20 s."""
    modem = prober(lambda t: not modem_silent[0] <= t < modem_silent[1])
    suspect, control = prober(lambda t: t >= 20), prober(lambda t: True)
    watcher, found = Watcher(None, HealthConfig(), True), []
    watcher.prober = modem
    watcher.follow(SimpleNamespace(mark=1), Link(1, probes=(MODEM,)), HealthConfig())
    for now in (tick / 100 for tick in range(3000)):
        if now == 1.5:
            watcher.inquiry = Inquiry(now, [WITNESS], suspect, control, thorough=False)
        for arriving in (modem.arriving, suspect.arriving, control.arriving):
            while arriving:
                heard, answer = arriving.pop(0)
                heard(now, answer)
        watcher.tick(now)
        if found[-1:] != [watcher.health.reason]:
            found.append(watcher.health.reason)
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
