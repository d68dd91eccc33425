from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from flowsplit.core.errors import InputError
from flowsplit.service import events
from flowsplit.service.events import Event, EventLog, read_events

STORED = Path(__file__).parents[1] / "formats" / "events-1.jsonl"


def record(file, *subjects):
    with ThreadPoolExecutor(1) as disk:
        log = EventLog(file, disk)
        for subject in subjects:
            log.add(subject, "down", "no carrier")
    return log


def subjects(found):
    return [event.subject for event in found]


def test_version_1_opens():
    assert read_events(STORED)[0] == Event(1798196400.25, "lte", "down", "no carrier")
    assert subjects(read_events(STORED)) == ["lte", "relay"]


def test_the_file_stays_bounded_and_is_seldom_written_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(events, "KEPT", 10)
    rewrites = []
    rewrite = EventLog._rewrite
    monkeypatch.setattr(EventLog, "_rewrite", lambda *given: rewrites.append(rewrite(*given)))
    record(file := tmp_path / "events", *map(str, range(99)))
    assert len(file.read_text().splitlines()) <= 21
    assert subjects(read_events(file)) == [*map(str, range(89, 99))]
    assert len(rewrites) == 9


def test_a_power_cut_at_any_byte_loses_at_most_the_line_that_it_cut(tmp_path):
    record(file := tmp_path / "events", "a", "b")
    whole = file.read_bytes()
    for size in range(len(whole)):
        file.write_bytes(whole[:size] + bytes(3))
        intact = ["a"] if whole[:size].count(b"\n") == 2 else []
        record(file, "c", "d")
        assert subjects(read_events(file)) == [*intact, "c", "d"]


def test_a_later_releases_file_is_left_as_it_is(tmp_path):
    (file := tmp_path / "events").write_text('{"version": 2}\n')
    assert subjects(record(file, "a").all()) == ["a"]
    assert file.read_text() == '{"version": 2}\n'
    with pytest.raises(InputError, match="version 2"):
        read_events(file)


def test_events_that_could_not_be_written_are_written_once_they_can_be(tmp_path):
    (folder := tmp_path / "lasting").touch()
    with ThreadPoolExecutor(1) as disk:
        log = EventLog(folder / "events", disk)
        log.add("a", "down", "no carrier")
        disk.submit(int).result()
        assert log.file.warning
        folder.unlink()
        log.retry()
    assert (subjects(read_events(folder / "events")), log.file.warning) == (["a"], None)
