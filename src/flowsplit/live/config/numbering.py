"""The marks, rule priorities and routing tables that the balancer takes for itself."""

from typing import Self

from pydantic import StrictInt, model_validator

from flowsplit.core.errors import InputError, within
from flowsplit.inputs.tomlfile import ConfigSection
from flowsplit.linux.values import MAIN_PRIORITY, RESERVED_TABLES, MarkField

MAX_LIVE_PATHS = 62
# Of the rules for the router's own packets. They only amend the main table, so all others go first.
OWN_PRIORITIES = (MAIN_PRIORITY - 2, MAIN_PRIORITY - 1)
# Queues read the last four bits, which put probes ahead of bulk traffic (TC_PRIO_CONTROL). The rest
# tell them from the kernel's own control packets, which keep their priority inside a tunnel.
PROBE_PRIORITY = 0xF57


class KernelConfig(ConfigSection):
    """Numbers that no other program may use.

    The defaults are clear of Tailscale (marks 0xff0000, priorities 5210 to 5270, table 52),
    wg-quick (mark and table 51820) and mwan3 (marks 0x3f00, priorities and tables under 4000).
    """

    mark_mask: StrictInt = 0x3F000000
    priority: StrictInt = 20000  # this one and the next
    last_priority: StrictInt = 40000
    first_table: StrictInt = 7100

    @model_validator(mode="after")
    def _check(self) -> Self:
        MarkField(self.mark_mask).check(example=0x3F000000)
        within("priority", self.priority, 1, MAIN_PRIORITY - 2)
        within("last_priority", self.last_priority, MAIN_PRIORITY + 2, 0xFFFFFFFF)
        within("first_table", self.first_table, 1, 0x7FFFFFFF)
        if any(table in self.tables for table in RESERVED_TABLES):
            fix = "Start above 255."
            raise InputError(f"tables from {self.first_table} would include main", fix=fix)
        return self

    @property
    def mark_step(self) -> int:
        return MarkField(self.mark_mask).step

    @property
    def slots(self) -> int:
        """How many paths fit: zero means unmarked, and all ones means the main table."""
        return min(MarkField(self.mark_mask).largest - 1, MAX_LIVE_PATHS)

    @property
    def tables(self) -> range:
        return range(self.first_table, self.first_table + self.slots)

    @property
    def priorities(self) -> tuple[int, int, int]:
        return self.priority, self.priority + 1, self.last_priority
