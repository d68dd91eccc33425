"""Every way to state a sampling rate, and which records each rate is for."""

import struct

import pytest

from tests.inputs.traffic import messages as m
from tests.inputs.traffic import wire
from tests.inputs.traffic.messages import ENDS, T, capture, message, whole
from tests.inputs.traffic.wire import read

FLOW = ENDS | {(1, 4): 1, (2, 4): 1, (150, 4): T, (151, 4): T}
SELECTOR = {(302, 4): 7}
UNSCALED = "left unscaled"


def sizes_and_warnings(tmp_path, *messages):
    traffic, flows = read(tmp_path / "export", capture(*messages))
    return flows.sizes.tolist(), " ".join(traffic.tally.warnings)


def told(version, *records, number=300, domain=1):
    template = m.options(version, number, records[0])[0]
    return message(version, template, m.data(number, *records), domain=domain)


@pytest.mark.parametrize(
    "method",
    [
        {(304, 2): 1, (305, 4): 2, (306, 4): 6},
        {(304, 2): 2, (307, 4): 100, (308, 4): 300},
        {(304, 2): 3, (309, 4): 5, (310, 4): 20},
        {(304, 2): 4, (311, 8): struct.pack("!d", 0.25)},
        {(304, 2): 4, (311, 4): struct.pack("!f", 0.25)},
        {(304, 2): 6, (329, 8): 0, (330, 8): 0xFFFF, (331, 8): 0, (332, 8): 0x3FFF},
        # Two ranges of 100 in 800. The odd widths only keep the dictionary's keys apart.
        {(329, 2): 1, (330, 2): 800, (331, 2): 1, (332, 2): 100, (331, 4): 401, (332, 4): 500},
        {(390, 2): 1, (396, 4): 1, (397, 4): 3},
        {(390, 2): 2, (398, 4): 10, (399, 4): 30},
    ],
)
def test_each_method_scales_from_options_or_from_the_record_itself(tmp_path, method):
    by_options = told(10, SELECTOR | method), whole(10, FLOW | SELECTOR)
    assert sizes_and_warnings(tmp_path, *by_options)[0] == [4]
    assert sizes_and_warnings(tmp_path, whole(10, FLOW | method))[0] == [4]


@pytest.mark.parametrize(("method", "warning"), [(5, "filters"), (2, UNSCALED), (9, UNSCALED)])
def test_a_method_without_a_rate_is_warned_of(tmp_path, method, warning):
    options = told(10, SELECTOR | {(304, 2): method})
    sizes, warnings = sizes_and_warnings(tmp_path, options, whole(10, FLOW | SELECTOR))
    assert (sizes, warning in warnings) == ([1], True)


def test_the_rates_of_a_sequence_multiply(tmp_path):
    selectors = told(10, *({(302, 4): n, (305, 4): 1, (306, 4): n - 1} for n in (2, 3, 5)))
    sequence = told(10, {(301, 4): 9, (10, 4): 1, (302, 4): 2, (302, 2): 5}, number=301)
    assert sizes_and_warnings(tmp_path, selectors, sequence, whole(10, FLOW | {(301, 4): 9}))[
        0
    ] == [10]


@pytest.mark.parametrize(
    ("version", "scope", "field"),
    [(9, 2, 10), (10, 10, 10), (10, 14, 14), (9, 3, 141), (10, 234, 234)],
)
def test_a_rate_holds_only_in_its_scope(tmp_path, version, scope, field):
    options = told(version, {(scope, 4): 1, (34, 4): 10}, {(scope, 4): 2, (34, 4): 50})
    records = whole(version, *(FLOW | {(field, 4): value} for value in (2, 1, 3)))
    sizes, warnings = sizes_and_warnings(tmp_path, options, records)
    assert sizes == [50, 10, 1]
    assert f"1 record, {UNSCALED}" in warnings
    # Records that do not say where they were seen could have either rate.
    sizes, warnings = sizes_and_warnings(tmp_path, options, whole(version, FLOW))
    assert (sizes, UNSCALED in warnings) == ([1], True)


def test_an_interfaces_rate_overrides_the_systems_and_follows_the_direction(tmp_path):
    system = told(9, {(1, 4): 0, (34, 4): 10})
    interface = told(9, {(2, 4): 2, (34, 4): 50}, number=301)
    records = (FLOW | {(10, 2): 1, (14, 2): 2, (61, 1): direction} for direction in (0, 1))
    assert sizes_and_warnings(tmp_path, system, interface, whole(9, *records))[0] == [10, 50]


@pytest.mark.parametrize(("version", "scope"), [(9, 5), (10, 145)])
def test_a_templates_rate_leaves_other_templates_alone(tmp_path, version, scope):
    other = message(version, m.template(version, 257, FLOW), m.data(257, FLOW))
    options = told(version, {(scope, 4): 257, (34, 4): 10})
    assert sizes_and_warnings(tmp_path, options, whole(version, FLOW), other)[0] == [1, 10]


def test_a_domains_rate_stays_in_it_and_the_exporters_does_not(tmp_path):
    records = [whole(10, FLOW, domain=domain) for domain in (2, 3)]
    assert sizes_and_warnings(tmp_path, told(10, {(149, 4): 2, (34, 4): 9}), *records)[0] == [9, 1]
    assert sizes_and_warnings(tmp_path, told(10, {(144, 4): 2, (34, 4): 9}), *records)[0] == [9, 9]


@pytest.mark.parametrize("expanded", [False, True])
@pytest.mark.parametrize(
    ("samples", "counted"),
    [  # Each sample's source, input and output.
        ([(2, 1, 2), (1, 1, 2)], 1),  # both ports sample both ways
        ([(1, 1, 2), (2, 0, 2)], 1),  # and on the way out the input is not known
        ([(1, 1, 2), (1, 2, 1)], 2),  # one port samples both ways
        ([(2, 1, 2), (1, 2, 1)], 2),  # both sample only what leaves
        ([(0, 1, 2), (0, 2, 1)], 2),  # the agent as a whole samples
    ],
)
def test_sflow_counts_traffic_once_where_it_is_sampled_twice(tmp_path, samples, counted, expanded):
    header = m.raw_header(wire.LINKS["vlan"][1](wire.ipv4(wire.udp())), 100)
    taken = (
        m.sample(header, 10, expanded=expanded, source=source, came_by=came_by, output=output)
        for source, came_by, output in samples
    )
    assert sum(sizes_and_warnings(tmp_path, m.sflow(*taken))[0]) == 1000 * counted
