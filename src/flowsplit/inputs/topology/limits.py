"""Bounds on a text that is parsed whole, checked before any parser sees it.

Its size alone does not bound the work: four bytes can be an XML element, and two a line.
"""

from flowsplit.core.errors import InputError

# Lines, values, or elements and attributes. A file with the most links has five or six for each.
MAX_ITEMS = 3_000_000
# A router's printout costs more for each line. This holds 10,000 routers with ten neighbours each.
MAX_PRINTED_LINES = 1_500_000
MAX_NESTING = 100  # no format here goes beyond ten


def check_items(count: int, what: str, most: int = MAX_ITEMS) -> None:
    if count > most:
        fix = "Check that this is the right file, or leave out what is not needed."
        raise InputError(f"it has more than {most:,} {what}", fix=fix)


def check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        fix = "Check that this is the right file."
        raise InputError(f"it is nested too deeply, over {MAX_NESTING} levels", fix=fix)


def count_json_values(text: str) -> int:
    """At least as many as there are: each follows a comma or an opening bracket."""
    return sum(map(text.count, ",[{"))
