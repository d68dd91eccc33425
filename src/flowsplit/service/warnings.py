"""Warnings as values.

A daemon works out all its warnings anew on each pass, so each ends with its cause. They become
words only when they are shown, and nothing is decided from those words.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

log = logging.getLogger("flowsplit")


@dataclass(frozen=True)
class DaemonWarning:
    """Something that is amiss, and that the daemon's owner should know of or put right."""

    code: ClassVar[str]  # names its kind in the metrics, and so never changes
    text: ClassVar[str]  # with the fields in braces

    def __str__(self) -> str:
        return self.text.format(**vars(self))


def log_changes(before: Iterable[DaemonWarning], after: Iterable[DaemonWarning]) -> None:
    """Log each warning once when it starts, and each kind of warning when its last one ends."""
    old = dict.fromkeys(before)
    new = dict.fromkeys(after)
    for warning in new:
        if warning not in old:
            log.warning(f"warning: {warning}")
    for code in sorted({warning.code for warning in old} - {warning.code for warning in new}):
        log.info(f"the warning {code} has ended")
