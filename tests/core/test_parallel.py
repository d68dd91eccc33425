import threading

import pytest

from flowsplit.core import parallel
from flowsplit.core.parallel import run_in_threads


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(parallel, "cores", lambda: 2)


def test_jobs_run_at_once_and_only_the_caller_reports():
    meeting, reports = threading.Barrier(3, timeout=20), []

    def job(number):
        return lambda progress: (progress(0.5), meeting.wait(), progress(1), number)[-1]

    results = run_in_threads(
        [job(n) for n in range(3)], lambda done: reports.append((threading.get_ident(), done))
    )
    threads, parts = zip(*reports, strict=True)
    assert results == [0, 1, 2] and set(threads) == {threading.get_ident()}
    assert list(parts) == sorted(parts) and parts[-1] == 1


def test_an_interrupt_ends_the_other_jobs():
    started = threading.Event()

    def interrupted(progress):
        progress(0)
        started.wait(20)
        raise KeyboardInterrupt

    def endless(progress):
        started.set()
        while True:
            progress(0)

    with pytest.raises(KeyboardInterrupt):
        run_in_threads([interrupted, endless, endless, endless], lambda done: None)


def test_another_jobs_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_in_threads([lambda progress: 1, lambda progress: 1 / 0], lambda done: None)
