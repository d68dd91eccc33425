"""Tables that keep only their latest entries."""

from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


def remember(table: dict[Key, Value], key: Key, value: Value, most: int) -> Value:
    """Put an entry last in a table, from whose start the oldest is dropped when it is full."""
    table.pop(key, None)
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]
    return value
