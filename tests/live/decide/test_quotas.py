from concurrent.futures import ThreadPoolExecutor
from datetime import date

import pytest

from flowsplit.core.errors import InputError
from flowsplit.live.decide.observation import MeterReading
from flowsplit.live.decide.steering.quotas import QuotaMemory, Usage, period_start
from flowsplit.live.saved.usage import UsageWriter, read_usage
from tests.live.config.test_model import ROOT


@pytest.mark.parametrize(
    ("today", "day", "start"),
    [
        (date(2027, 1, 14), 15, date(2026, 12, 15)),
        (date(2027, 1, 15), 15, date(2027, 1, 15)),
        (date(2027, 2, 28), 31, date(2027, 2, 28)),
        (date(2027, 3, 30), 31, date(2027, 2, 28)),
    ],
)
def test_periods(today, day, start):
    assert period_start(today, day) == start


class Line:
    """A metered path, on a router that keeps its usage in a file."""

    def __init__(self, folder):
        self.file = folder / "usage.json"
        self.boots = 0
        self.boot()

    def boot(self):
        self.quotas = QuotaMemory(read_usage(self.file))
        self.boots += 1
        self.now = self.counter = 0

    def use(self, size, today, after=1, name="lte"):
        """Returns what it has used by then."""
        self.now += after
        self.counter += size
        self.quotas.count(
            self.now, name, 1, MeterReading(f"boot {self.boots}", self.counter, today)
        )
        with ThreadPoolExecutor(1) as disk:
            UsageWriter(self.file, disk).save(self.quotas.usage)
        return self.quotas.used(name)


MAY, JUNE = date(2027, 5, 20), date(2027, 6, 1)
DAY = 86_400


@pytest.fixture
def line(tmp_path):
    """It has used 500 bytes in May."""
    line = Line(tmp_path)
    line.use(9000, MAY)
    line.use(500, MAY)
    line.boot()
    return line


def test_usage_through_a_reboot_a_rename_and_a_new_month(line):
    assert line.use(100, MAY) == 600
    assert line.use(20, MAY, name="mobile") == 620
    assert line.use(7, JUNE, name="mobile") == 7


@pytest.mark.parametrize("wrong", [date(1970, 1, 2), date(2027, 4, 30), date(2028, 5, 20)])
def test_a_start_with_a_wrong_date_changes_nothing(line, wrong):
    assert line.use(10, wrong) == 510
    assert line.use(10, wrong, after=600) == 520
    line.boot()
    assert line.use(10, MAY) == 530
    assert line.use(7, JUNE) == 7


@pytest.mark.parametrize("wrong", [date(1970, 1, 2), JUNE, date(2028, 5, 20)])
def test_what_was_used_comes_back_with_the_right_date_after_however_long(line, wrong):
    line.use(10, wrong)
    line.use(0, wrong, after=DAY)
    line.use(10, wrong)
    line.boot()
    assert 510 <= line.use(0, MAY) <= 520
    assert 510 <= line.use(0, MAY, after=DAY) <= 520
    assert line.use(7, JUNE) == 7


def test_a_router_that_was_off_for_months_renews_within_the_hour(line):
    assert line.use(0, date(2027, 9, 9)) == 500
    assert line.use(0, date(2027, 9, 9), after=3600) == 0


def test_a_file_that_a_wrong_date_has_ruined_renews_again(line):
    line.quotas.usage["lte"] = Usage(date(2028, 5, 1), "boot 2", 0, used=500)
    assert line.use(0, MAY) == 500
    assert line.use(7, JUNE) == 7


def test_version_1_opens():
    usage = read_usage(ROOT / "tests" / "formats" / "router-usage-1.json")
    assert QuotaMemory(usage).used("lte") == 1_234_567_890


def test_a_damaged_file_is_set_aside_and_a_later_one_refused(tmp_path):
    (file := tmp_path / "usage.json").write_text("{")
    assert read_usage(file) == {}
    assert file.with_suffix(".damaged").read_text() == "{"
    file.write_text('{"version": 2}')
    with pytest.raises(InputError, match="version 2"):
        read_usage(file)
