"""The lines and keys of JSON text with one object on each line, found without parsing it."""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bytes, Ints
from flowsplit.core.jit import bare_kernel

_LONGEST_LINE = 4000  # bytes: Polars recurses, so it is not given what may be nested deeply
_SLOT_BITS = 14  # a table of 128 kB, which stays in the cache
_MOST_KEYS = 1 << (_SLOT_BITS - 1)
_QUOTE, _COLON, _SPACE, _OPEN, _CLOSE, _NEWLINE = b'": {}\n'
_MIXER = 0x1E3779B97F4A7C15  # odd, with well-mixed bits: from the golden ratio


class Outline(NamedTuple):
    edges: Ints  # where each line starts, and where the last ends
    keys: set[str]  # at any depth, and perhaps some texts that only look like keys


def outline(data: bytes) -> Outline | None:
    """The outline, or None if a line is long, not in braces or not ended, or keys are too many."""
    text = np.frombuffer(data, np.uint8)
    edges = np.append(0, np.flatnonzero(text == _NEWLINE) + 1)
    if len(edges) < 2 or edges[-1] != len(text) or np.diff(edges).max() > _LONGEST_LINE:
        return None
    if (text[edges[:-1]] != _OPEN).any() or (text[edges[1:] - 2] != _CLOSE).any():
        return None
    spans = np.empty((_MOST_KEYS, 2), np.int64)
    count = _find_keys(text, np.flatnonzero(text == _QUOTE), np.zeros(1 << _SLOT_BITS, int), spans)
    if count == _MOST_KEYS:
        return None
    return Outline(edges, {data[start:end].decode() for start, end in spans[:count].tolist()})


@bare_kernel
def _find_keys(text: Bytes, quotes: Ints, seen: Ints, spans: Ints) -> int:
    """Note each distinct text between two quotes that a colon or space follows; return how many."""
    count = 0
    for n in range(1, len(quotes)):
        start = quotes[n - 1] + 1
        end = quotes[n]
        if text[end + 1] == _COLON or text[end + 1] == _SPACE:
            mark = 1
            for at in range(start, end):
                mark = (mark + text[np.uint64(at)]) * _MIXER
            slot = (mark >> (64 - _SLOT_BITS)) & (len(seen) - 1)
            while seen[slot] and seen[slot] != mark:
                slot = (slot + 1) & (len(seen) - 1)
            if not seen[slot]:
                seen[slot] = mark
                spans[count, 0] = start
                spans[count, 1] = end
                count += 1
                if count == len(spans):
                    break
    return count
