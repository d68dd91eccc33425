"""The names of what shaping adds to the kernel."""

import zlib

from flowsplit.live.config.model import DEFAULT_NAME
from flowsplit.live.config.plan import table_name


def shaper_devices(instance: str, slot: int) -> tuple[str, str]:
    """The two interfaces that hold a path's queues: in, and out."""
    prefix = "fs" if instance == DEFAULT_NAME else f"fs{zlib.crc32(instance.encode()):08x}"
    return f"{prefix}in{slot}", f"{prefix}out{slot}"


def datagram_counters(slot: int) -> tuple[str, str]:
    """Those of a path's inbound traffic that is not TCP, and of what passes the queue by."""
    return f"datagrams_{slot}", f"spared_{slot}"


def shaping_table(instance: str) -> str:
    return f"{table_name(instance)}-shaping"
