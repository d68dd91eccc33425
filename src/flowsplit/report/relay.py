"""The page of `flowsplit status` for a relay."""

from collections.abc import Iterator

from flowsplit.core.units import counted, show_size
from flowsplit.relay.server.state import PairedRouterStatus, RelayStatus
from flowsplit.report.events import event_sections
from flowsplit.report.page import Page, Table


def page(status: RelayStatus) -> Page:
    subject = f"{'Running' if status.running else 'Stopped'}: the relay on port {status.port}."
    headers = ("router", "paths", "connections", "calls", "sent", "received", "refused")
    table = Table("", headers, [_row(router) for router in status.routers])
    sections = [table, *event_sections(status.events, status.since)]
    return Page("Relay status", subject, list(_conclusion(status)), sections)


def _row(router: PairedRouterStatus) -> tuple[str, ...]:
    counts = (f"{count:,}" for count in (router.paths, router.connections, router.calls))
    refused = ", ".join(f"{count:,} {why}" for why, count in router.refused.items() if count)
    return (
        router.name,
        *counts,
        show_size(router.sent),
        show_size(router.received),
        refused or "-",
    )


def _conclusion(status: RelayStatus) -> Iterator[str]:
    if status.running:
        connected = [router for router in status.routers if router.paths]
        yield f"Routers that are connected: {len(connected):,} of {len(status.routers):,}."
    else:
        yield "These are its last figures."
    for router in status.routers:
        if router.forbidden:
            places = ", ".join(router.forbidden)
            yield f"{router.name} was refused {places}. If that is wrong, add it to `allow`."
    if status.strangers:
        yield f"{counted(status.strangers, 'caller')} did not prove to be a paired router."
