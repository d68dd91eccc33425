import pytest

from flowsplit.core.errors import InputError
from flowsplit.policies.base import Policy
from flowsplit.policies.registry import make_policy, named_policies

MINE = """
from flowsplit.policies.base import Policy

class Mine(Policy):
    def __init__(self, eagerness=1.0, label="x"):
        self.eagerness, self.label = eagerness, label
"""


def test_options_take_units_and_any_table_policy_takes_bins():
    policy = make_policy("steady:quiet=80ms,moves=idle,bins=64")
    assert (policy.quiet, policy.moves, policy.bins) == (0.08, "idle", 64)


def test_names_are_made_canonical_and_repeats_dropped():
    assert list(named_policies(["MBD-", "mbd-/adbr"])) == ["mbd-/adbr"]
    assert list(named_policies([make_policy("thr"), make_policy("thr")])) == ["Thr", "Thr (2)"]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("stedy", "Did you mean steady"),
        ("thr:bta=1", "Did you mean beta"),
        ("thr:alpha=2", "policy thr: alpha is 2"),
        ("steady:price=nan", "Give a number"),
        ("steady:price=5ms", "Give a number"),
        ("steady:moves=some", "all, idle"),
        ("steady:price", "key=value"),
        ("table:bins=1e9", "1 to 1,048,576"),
        ("no_such_module:Class", "cannot load"),
        ("collections:OrderedDict", "not a policy"),
    ],
)
def test_bad_specs_say_what_to_do(spec, message):
    with pytest.raises(InputError, match=message):
        make_policy(spec)


def test_a_class_in_the_current_directory(tmp_path, monkeypatch):
    (tmp_path / "local_policy.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    policy = make_policy("local_policy:Mine:eagerness=2.5,label=7")
    assert (policy.eagerness, policy.label) == (2.5, "7")


def test_an_installed_entry_point(tmp_path, monkeypatch):
    (tmp_path / "installed_policy.py").write_text(MINE)
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[flowsplit.policies]\nmine = installed_policy:Mine\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert make_policy("mine:eagerness=3").eagerness == 3


class Timed(Policy):
    def __init__(self, gap=0.05, size: int | None = None):
        self.gap, self.size = gap, size


@pytest.mark.parametrize(
    ("text", "value"),
    [("80ms", 0.08), ("2min", 120), ("50M", 5e7), ("1Gbit/s", 1e9), ("1KiB", 1024), ("5%", 0.05)],
)
def test_the_options_of_a_users_policy_take_units(text, value):
    policy = make_policy(f"{__name__}:Timed:gap={text},size=10kB")
    assert (policy.gap, policy.size) == (pytest.approx(value), 10_000)


@pytest.mark.parametrize("option", ["gap=5m", "gap=5MB/s", "gap=1furlong", "size=5ms"])
def test_a_unit_that_is_unclear_or_does_not_fit_is_refused(option):
    with pytest.raises(InputError, match="one with a unit"):
        make_policy(f"{__name__}:Timed:{option}")
