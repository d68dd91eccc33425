"""A daemon's events, as `flowsplit status` lists them."""

import datetime
from collections.abc import Sequence

from flowsplit.core.units import counted, show_time
from flowsplit.report.page import Section, Text
from flowsplit.service.events import Event

_LATEST = 5  # events that are shown unasked


def event_sections(events: Sequence[Event], since: float | None) -> list[Section]:
    """All the events of the last `since` seconds, or without that the latest few, if any."""
    lines = [f"{show_moment(e.time)} {e.subject} is {e.state}: {e.reason}" for e in events]
    if since is None:
        return [Text("Latest events", lines[-_LATEST:])] if lines else []
    title = f"{counted(len(lines), 'event')} in the last {_show_span(since)}"
    return [Text(title, lines or ["Nothing has changed."])]


def _show_span(seconds: float) -> str:
    for unit, length in (("h", 3600), ("min", 60)):
        if seconds >= length:
            return f"{seconds / length:,.4g} {unit}"
    return show_time(seconds)


def show_moment(time: float) -> str:
    """The local time of day, with the date unless that is today."""
    moment = datetime.datetime.fromtimestamp(time)
    is_today = moment.date() == datetime.date.today()
    return moment.strftime("%H:%M:%S" if is_today else "%Y-%m-%d %H:%M:%S")
