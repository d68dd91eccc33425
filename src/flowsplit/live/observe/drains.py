"""Which paths an operator has drained. That lasts through restarts, but not through a reboot."""

import json

from flowsplit.live.config.files import runtime_file


def read_drained(name: str) -> frozenset[str]:
    """Their names, for the instance of this `name`."""
    try:
        return frozenset(map(str, json.loads(runtime_file(name, "drained").read_bytes())))
    except (OSError, ValueError, TypeError):
        return frozenset()
