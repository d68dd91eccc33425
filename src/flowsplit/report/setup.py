"""The page of `flowsplit init`."""

from flowsplit.live.commands.init import RouterDraft
from flowsplit.report.page import Page, Section, Table


def page(result: RouterDraft) -> Page:
    rows = [
        (
            u.interface,
            "path" if u.used else f"{u.looks_like}, left out",
            ", ".join(u.gateways) or "-",
        )
        for u in result.uplinks
        if u.interface not in result.lan
    ]
    rows += [(name, "LAN", "") for name in result.lan]
    sections: list[Section] = [
        Table("", ("interface", "taken for", "gateway"), rows, text_columns=3)
    ]
    verdict = "In the way:" if result.obstacles else "Nothing is in the way."
    step = f"Then try it with: sudo flowsplit run {result.file} --try 2min"
    return Page(
        "Router setup",
        f"Wrote {result.file}.",
        [verdict, *(f"- {o}" for o in result.obstacles), step],
        sections,
    )
