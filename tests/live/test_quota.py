from datetime import date

import pytest

from flowsplit.core.errors import InputError
from flowsplit.live.quota import Quotas, period_start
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


def test_usage_through_a_reboot_a_wrong_clock_a_rename_and_a_new_month(tmp_path):
    file, today = tmp_path / "usage.json", date(2027, 5, 20)
    quotas = Quotas(file)
    for counter in (9000, 9500):
        quotas.count("lte", 1, today, "first boot", counter)
    quotas.close()
    (quotas := Quotas(file)).load()
    quotas.count("lte", 1, date(1970, 1, 2), "second boot", 20_000)
    quotas.count("mobile", 1, today, "second boot", 20_100)
    assert quotas.used("mobile") == 20_600
    quotas.count("mobile", 1, date(2027, 6, 1), "second boot", 20_107)
    assert quotas.used("mobile") == 7


def test_version_1_opens():
    (quotas := Quotas(ROOT / "tests" / "formats" / "router-usage-1.json")).load()
    assert quotas.used("lte") == 1_234_567_890


def test_a_damaged_file_is_set_aside_and_a_later_one_refused(tmp_path):
    (file := tmp_path / "usage.json").write_text("{")
    Quotas(file).load()
    assert file.with_suffix(".damaged").read_text() == "{"
    file.write_text('{"version": 2}')
    with pytest.raises(InputError, match="version 2"):
        Quotas(file).load()
