"""The names of what shaping adds to the kernel."""

import zlib

from flowsplit.live.config.model import DEFAULT_NAME
from flowsplit.live.config.plan import table_name


def shaper_devices(instance: str, slot: int) -> tuple[str, str]:
    """The two interfaces that hold a path's queues: in, and out."""
    prefix = "fs" if instance == DEFAULT_NAME else f"fs{zlib.crc32(instance.encode()):08x}"
    return f"{prefix}in{slot}", f"{prefix}out{slot}"


def spared_counter(slot: int) -> str:
    return f"spared_{slot}"


def flow_counters(slot: int) -> str:
    return f"flows_{slot}"


def shaping_table(instance: str) -> str:
    return f"{table_name(instance)}-shaping"
