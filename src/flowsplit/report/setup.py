"""The page of `flowsplit init`."""

from flowsplit.live.setup import RouterDraft
from flowsplit.report.page import Page, Section, Table, Text


def page(result: RouterDraft) -> Page:
    rows = [
        (u.interface, "uplink" if u.used else "a VPN, left out", ", ".join(u.gateways) or "-")
        for u in result.uplinks
    ]
    rows += [(name, "LAN", "") for name in result.lan]
    sections: list[Section] = [
        Table("", ("interface", "taken for", "gateway"), rows, text_columns=3)
    ]
    if result.obstacles:
        sections.append(Text("In the way", [f"- {obstacle}" for obstacle in result.obstacles]))
    steps = (
        f"{'Once that is dealt with' if result.obstacles else 'Nothing is in the way. Now'}"
        f"{',' * bool(result.obstacles)} try it: sudo flowsplit run {result.file} --try 2min"
    )
    return Page("Router setup", f"Wrote {result.file}.", [steps], sections)
