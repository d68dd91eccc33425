"""Units, paths and specs: the values that people type."""

import numpy as np
import pytest

from flowsplit.core.errors import InputError
from flowsplit.core.paths import parse_delays, parse_paths
from flowsplit.core.specs import split_spec
from flowsplit.core.units import parse_rate, parse_size, parse_time, show_rate, show_time


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_time, "80ms", 0.08),
        (parse_time, " 2 min ", 120),
        (parse_time, "1.5", 1.5),
        (parse_time, "250\N{MICRO SIGN}s", 250e-6),
        (parse_rate, "44.736M", 44.736e6),
        (parse_rate, "1 Gbit/s", 1e9),
        (parse_rate, "64kbps", 64e3),
        (parse_size, "1MiB", 1 << 20),
    ],
)
def test_units(parse, text, value):
    assert parse(text) == pytest.approx(value)


@pytest.mark.parametrize("text", ["", "fast", "-1", "nan", "inf", "1e999", "5 parsecs", "10MB/s"])
def test_what_is_no_quantity_is_refused(text):
    for parse in (parse_time, parse_rate):
        with pytest.raises(InputError):
            parse(text)


def test_values_are_shown_in_the_nearest_unit():
    assert [show_rate(999_999), show_time(0.08)] == ["1 Mbit/s", "80 ms"]


@pytest.mark.parametrize(
    ("spec", "targets", "capacity"),
    [
        (4, [0.25] * 4, False),
        ("1,2,3,4", [0.1, 0.2, 0.3, 0.4], False),
        ("2,2,0", [0.5, 0.5, 0], False),
        ("fibre=900M, lte=100M", [0.9, 0.1], True),
        ({"a": 3e9, "b": "1G"}, [0.75, 0.25], True),
    ],
)
def test_paths(spec, targets, capacity):
    paths = parse_paths(spec)
    assert paths.targets == pytest.approx(targets)
    assert paths.have_capacity == capacity


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("0", "number of paths"),
        ("1000000000000", "number of paths"),
        ("0,0", "zero"),
        ("1,-1", "not a weight"),
        ("a=1,a=2", "named 'a'"),
        ("a=1G,b=2", "mixed"),
        ("", "not a weight"),
    ],
)
def test_bad_paths(spec, cause):
    with pytest.raises(InputError, match=cause):
        parse_paths(spec)


def test_delays_by_position_by_name_or_for_all():
    paths = parse_paths("a=1,b=1")
    for spec in ("10ms,40ms", "b=40ms,a=10ms", [0.01, "40ms"]):
        np.testing.assert_allclose(parse_delays(spec, paths), [0.01, 0.04])
    np.testing.assert_allclose(parse_delays("5ms", paths), [0.005, 0.005])
    with pytest.raises(InputError, match="3 delays for 2 paths"):
        parse_delays("1,2,3", paths)


def test_a_spec_may_name_a_class_and_give_options():
    assert split_spec("mine:Best:a=1, b-c=x") == ("mine:Best", {"a": "1", "b_c": "x"})
    for spec in ("a=1", "thr:a=1,b", "thr:a=1,a=2"):
        with pytest.raises(InputError):
            split_spec(spec)
