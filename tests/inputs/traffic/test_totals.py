"""Connections that are reported more than once count once, at the time when their bytes passed."""

import random
import subprocess
from itertools import accumulate

import pytest

from tests.inputs.traffic import messages as m
from tests.inputs.traffic.messages import ENDS, T, capture, whole
from tests.inputs.traffic.wire import read

UPDATE = 5
TEARDOWN = 2


def spans(flows):
    return sorted(zip(flows.starts - T, flows.ends - T, flows.sizes, strict=True))


def total(start, end, size, port=1000):
    times = {(152, 8): (T + start) * 1000, (153, 8): (T + end) * 1000}
    return ENDS | {(7, 2): port, (85, 8): size, (86, 8): size} | times


def event(kind, created, time, size, back=0):
    times = {(152, 8): (T + created) * 1000, (323, 8): (T + time) * 1000}
    return ENDS | {(148, 4): 77, (233, 1): kind, (231, 4): size, (232, 4): back} | times


def test_totals_in_any_order_give_what_each_adds(tmp_path):
    rng = random.Random(4)
    records = []
    expected = []
    for port in range(1, 30):
        for start in (0, 1000):  # the same ports again, for another connection
            added = [rng.randrange(1, 10**6) for _ in range(rng.randrange(1, 6))]
            for minute, size in enumerate(accumulate(added), 1):
                records.append(total(start, start + 60 * minute, size, port))
                expected.append((start + 60 * minute - 60, start + 60 * minute, added[minute - 1]))
    rng.shuffle(records)
    flows = read(tmp_path / "export", capture(*(whole(10, record) for record in records)))[1]
    assert spans(flows) == sorted(expected)
    assert flows.packets.tolist() == flows.sizes.tolist()


def test_totals_that_start_afresh_with_each_record_are_summed(tmp_path):
    records = whole(10, total(0, 60, 100), total(60, 120, 300), total(120, 120, 400))
    assert read(tmp_path / "export", capture(records))[1].sizes.tolist() == [100, 300, 400]


def test_totals_without_a_start_go_on_until_the_flow_ends(tmp_path):
    reports = [(0, 100, 2), (60, 300, 3), (120, 400, 2)]  # time, total, and why it was sent
    messages = (whole(10, ENDS | {(85, 4): n, (136, 1): why}, time=T + t) for t, n, why in reports)
    flows = read(tmp_path / "export", capture(*messages))[1]
    assert spans(flows) == [(0, 0, 100), (0, 60, 200), (120, 120, 400)]


def test_a_total_beside_a_delta_adds_nothing_when_the_delta_is_zero(tmp_path):
    records = whole(10, total(0, 60, 500) | {(1, 4): 500}, total(0, 120, 500) | {(1, 4): 0})
    assert spans(read(tmp_path / "export", capture(records))[1]) == [(0, 60, 500)]


LIFE = [(UPDATE, 0, 60, 100), (UPDATE, 0, 120, 50), (UPDATE, 0, 130, 5), (TEARDOWN, 0, 130, 155)]


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        (LIFE, [(0, 60, 100), (60, 120, 50), (120, 130, 5)]),
        (LIFE[::-1], [(0, 60, 100), (60, 120, 50), (120, 130, 5)]),
        ([LIFE[0], LIFE[3]], [(0, 60, 100), (60, 130, 55)]),
        ([LIFE[3]], [(0, 130, 155)]),
        # The recording began an hour into the connection.
        ([(UPDATE, -3600, 60, 100)], [(0, 60, 100)]),
        ([(UPDATE, -3600, 60, 100), (TEARDOWN, -3600, 60, 900)], [(-3600, 0, 800), (0, 60, 100)]),
    ],
)
def test_a_firewalls_updates_and_teardown_count_once(tmp_path, events, expected):
    messages = capture(*(whole(9, event(*one)) for one in events))
    assert spans(read(tmp_path / "export", messages)[1]) == expected


@pytest.mark.parametrize(
    "records",
    [
        [event(*one, back=one[3]) for one in LIFE],
        [total(0, 60 * n, 100 * n) for n in range(1, 6)],
        [
            ENDS
            | {(1, 4): 70, (2, 4): 1, (23, 4): 70, (24, 4): 1, (22, 4): 99_000, (21, 4): 100_000}
        ],
    ],
    ids=["ASA", "running totals", "FortiGate"],
)
def test_nfcapd_and_its_json_give_what_the_messages_give(tmp_path, tool, records):
    messages = [whole(10 if (85, 8) in records[0] else 9, *records)]
    folder = m.collect(tool("nfcapd"), messages, tmp_path / "out")
    printed = subprocess.check_output(
        [tool("nfdump"), "-R", folder, "-o", "json"], env={"TZ": "UTC"}
    )
    expected = spans(read(tmp_path / "export", capture(*messages))[1])
    assert spans(read(folder)[1]) == expected
    assert spans(read(tmp_path / "json", printed)[1]) == expected


def test_a_table_of_totals_is_known_by_its_header(tmp_path):
    rows = "".join(f"{T},{T + n},10.0.0.1,10.0.0.2,{100 * n}\n" for n in (5, 10))
    flows = read(tmp_path / "table", f"start,end,src,dst,octetTotalCount\n{rows}")[1]
    assert spans(flows) == [(0, 5, 500), (5, 10, 500)]
