"""RACK and delayed acknowledgements, where their RFCs give the answer in closed form.

benchmarks/reordering.py sets them beside the kernel.
"""

import numpy as np
import pytest

from flowsplit.packetsim.model import PathModel, make_transfers
from flowsplit.packetsim.run import run_flows
from flowsplit.policies.base import Policy

FAST, DELAY, RTT, SEGMENT = 1e12, 0.05, 0.1, 1460


def transfer(tcp, segments, links, policy="table"):
    """The completion time, and how many packets were sent again."""
    flows = make_transfers(0, segments * SEGMENT, bins=0)
    run = run_flows(flows, links, policy, tcp=tcp, duration=30, bins=2, interval=0.25)
    return run.flows.completion[0], run.data_packets - segments


def test_packets_overtaken_by_less_than_a_quarter_round_trip_are_not_sent_again():
    links = [PathModel(FAST, DELAY), PathModel(FAST, DELAY + 0.02)]
    in_order, _ = transfer("cubic:rack=true,initial=2", 2000, links[1:] * 2, "packet")
    counted, timed = (
        transfer(f"cubic:rack={r},initial=2", 2000, links, "packet") for r in ("no", "yes")
    )
    assert timed[1] == 0 and timed[0] <= in_order
    assert counted[1] > 0 and counted[0] > 3 * in_order


def test_a_needless_reduction_is_undone_and_the_window_widens():
    links = [PathModel(FAST, DELAY), PathModel(FAST, DELAY + 0.06)]
    in_order, _ = transfer("cubic:rack=true,window=40", 4000, links[1:] * 2, "packet")
    seconds, again = transfer("cubic:rack=true,window=40", 4000, links, "packet")
    assert 0 < again < 40 and seconds <= in_order


def test_a_move_to_a_quicker_path_costs_rack_less_time():
    class Swing(Policy):
        def decide(self, view):
            return [(0, 1 - view.table[0])]

    links = [PathModel(10e6, 0.01), PathModel(10e6, 0.04)]
    assert transfer("linux", 5000, links, Swing)[0] < transfer("cubic", 5000, links, Swing)[0]


def test_a_lost_tail_is_probed_for_before_the_timeout():
    """The buffer takes eight of the first ten segments, whose acknowledgements come at 2 RTT."""
    links, tcp = [PathModel(FAST, DELAY, 8)], "cubic:min_rto=1s,rack="
    assert transfer(tcp + "no", 10, links) == pytest.approx((2 * RTT + (RTT + 1) + RTT + DELAY, 2))
    # The probe repeats the last, whose acknowledgement shows the other to be late.
    probe = 2 * RTT + 2 * RTT + 0.002
    assert transfer(tcp + "yes", 10, links) == pytest.approx((probe + RTT + DELAY, 2))


@pytest.mark.parametrize("tcp", ["reno:segment=1460,", "cubic:"])
@pytest.mark.parametrize(("window", "wait"), [(1, 0.04), (2, 0)])
def test_a_lone_segment_waits_for_its_acknowledgement_and_a_pair_does_not(tcp, window, wait):
    def seconds(segments):
        spec = f"{tcp}window={window},delayed_acks=true"
        return transfer(spec, segments, [PathModel(FAST, DELAY)])[0]

    assert seconds(10) == pytest.approx(10 / window * RTT + DELAY)  # the first are never delayed
    assert seconds(40) - seconds(20) == pytest.approx(20 / window * (RTT + wait))


@pytest.mark.parametrize("tcp", ["cubic:rack=true", "linux"])
def test_real_loss_still_slows_the_senders(tcp):
    def run(spec):
        flows = make_transfers(np.arange(4) * 0.3, np.inf)
        return run_flows(flows, [PathModel(10e6, 0.02, 40)], tcp=spec, duration=40, warmup=10).paths

    ours, plain = run(tcp), run("cubic")
    assert ours.goodput == pytest.approx(plain.goodput, rel=0.03)
    assert plain.dropped / 1.5 < ours.dropped < plain.dropped * 1.5
