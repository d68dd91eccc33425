"""Text as a terminal's log holds it: with pagers, colours and rubbed-out characters."""

import re
from collections.abc import Iterator

_ESCAPE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\n]*\x07|[=>])|\x07")
# Cisco's, Junos's, the ASA's, Huawei's, RouterOS's, and those of `more` and `less`.
_PAGER = re.compile(
    r"--More--(?:\(\d+%\))?|---\(more(?: \d+%)?\)---|<--- More --->|---- More ----"
    r"|-- \[Q quit\|D dump[^]\n]*\]|\(END\)|^:(?=\s|$)",
    re.IGNORECASE | re.MULTILINE,
)


def as_printed(log: str) -> str:
    """What the router printed, on the same lines. Only indentation may differ."""
    text = _ESCAPE.sub("", log).replace("\N{NO-BREAK SPACE}", " ")
    text = "\n".join(map(_without_backspaces, text.split("\n")))
    return _PAGER.sub("", text)


def numbered_lines(text: str) -> Iterator[tuple[str, str]]:
    """The place and the text of each line that is not blank."""
    for number, line in enumerate(text.split("\n"), 1):
        if stripped := line.strip():
            yield f"line {number}", stripped


def _without_backspaces(line: str) -> str:
    if "\b" not in line:
        return line
    kept: list[str] = []
    for character in line:
        if character != "\b":
            kept.append(character)
        elif kept:
            kept.pop()
    return "".join(kept)
