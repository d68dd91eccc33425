"""The page of `flowsplit status` for a host."""

from collections.abc import Iterator

from flowsplit.core.units import show_percent, show_rate
from flowsplit.host.status.state import BorderStatus, HostStatus
from flowsplit.report.events import event_sections
from flowsplit.report.page import Columns, Page, tabulate
from flowsplit.service.announcements import ANNOUNCEMENT_PORT


def page(status: HostStatus) -> Page:
    subject = f"{'Running' if status.running else 'Stopped or stalled'}: policy {status.policy}."
    columns: Columns[BorderStatus] = {
        "border": lambda border: border.address,
        "state": lambda border: border.state,
        "by": lambda border: border.way,
        "load": lambda border: "-" if border.load is None else show_rate(border.load),
        "available": lambda border: show_rate(border.available) if border.available else "-",
        "cost": lambda border: f"{border.cost:g}",
    }
    if any(border.share is not None for border in status.borders):
        columns["addresses"] = lambda border: show_percent(border.share, 0)
    tables = [tabulate("", status.borders, columns, text_columns=3)] if status.borders else []
    sections = [*tables, *event_sections(status.events, status.since)]
    return Page("Host status", subject, list(_conclusion(status)), sections)


def _conclusion(status: HostStatus) -> Iterator[str]:
    if not status.running:
        yield "New connections take the usual route. These are the last figures."
        return
    yield f"New connections take {status.choice or 'the usual route'}: {status.reason}."
    if any(border.load is not None for border in status.borders):
        yield f"In the last period: {status.verdict}."
    elif not status.warnings:  # which would say why
        yield f"No border is heard. A firewall here must let UDP port {ANNOUNCEMENT_PORT} in."
    for border in status.borders:
        if border.state in ("unused", "unreachable"):
            yield f"{border.address} is {border.state}: {border.reason}."
