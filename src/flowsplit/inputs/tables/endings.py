"""The last row of a file that was copied, or is read, while it was still being written."""

import re
from collections.abc import Callable, Iterable, Iterator

from flowsplit.inputs.tables.delimited import Block
from flowsplit.inputs.tables.rows import RowChecker

CUT_SHORT = "it is cut short"

_COMPARED = 50  # rows before the last: enough to show how short a whole one can be
_FEW = 3  # rows: with fewer, a number that is shorter than all of them is no surprise
_LAST_NUMBER = re.compile(r"[\d.]*$")
_FOOTER = re.compile(r"(?i)\W*(#|`|grand |total|sum)")


def without_cut_row(
    blocks: Iterable[Block], count_cells: Callable[[str], int], checker: RowChecker
) -> Iterator[Block]:
    """The same lines, but for a last one that has no line end and fewer cells than any before it.

    With only one of those two signs the row is kept, with a warning if it looks cut.
    """
    recent: list[str] = []
    ended = True
    for block in blocks:
        if not block.ended and _has_fewer_cells(block.text[:-1], recent, count_cells):
            checker.leave_out(block.line, CUT_SHORT)
            return
        yield block
        lines = block.text.rsplit("\n", _COMPARED + 1)[-_COMPARED - 1 : -1]
        recent = [*recent, *filter(str.strip, lines)][-_COMPARED:]
        ended = block.ended
    if recent and _has_fewer_cells(recent[-1], recent[:-1], count_cells):
        checker.warn("the last row has fewer cells than the others, and may be cut short.")
    elif recent and not ended and _ends_in_short_number(recent[-1], recent[:-1]):
        checker.warn(
            "the last row ends in a short number without a line end, and may be cut short."
        )


def _has_fewer_cells(line: str, others: list[str], count_cells: Callable[[str], int]) -> bool:
    rows = [other for other in others if not _FOOTER.match(other)]
    if not rows or not line.strip() or any(map(_FOOTER.match, [*others[-2:], line])):
        return False
    return count_cells(line) < min(map(count_cells, rows))


def _ends_in_short_number(line: str, others: list[str]) -> bool:
    lengths = [len(_LAST_NUMBER.findall(row[-30:])[0]) for row in [line, *others]]
    whole = [length for length in lengths[1:] if length]
    return len(whole) >= _FEW and lengths[0] < min(whole) and not _FOOTER.match(line)
