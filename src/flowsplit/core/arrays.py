"""Names for the array types that appear in signatures, and helpers that NumPy lacks."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = NDArray[np.uint8]
Words: TypeAlias = NDArray[np.uint32]
Records: TypeAlias = NDArray[Any]  # a structured array
Record: TypeAlias = Any  # one of its elements


def numbered(counts: Ints) -> tuple[Ints, Ints]:
    """For `counts[i]` items of each owner `i`: every item's owner, and its number from zero."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
