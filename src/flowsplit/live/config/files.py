"""Where an instance keeps things."""

import os
from pathlib import Path

from flowsplit.linux.process import RUNTIME
from flowsplit.live.config.values import check_name


def state_file(name: str) -> Path:
    return runtime_file(name, "json")


def runtime_file(name: str, kind: str) -> Path:
    """One that lasts until a reboot. `kind` is json (the state), lock, drained, trial (there until
    it is confirmed), config (the one that a trial would go back to), proxy (its socket) or mptcp
    (the settings from before ours)."""
    return RUNTIME / f"{check_name(name)}.{kind}"


def lasting_folder() -> Path:
    return Path(os.environ.get("STATE_DIRECTORY", "/var/lib/flowsplit"))


def lasting_file(name: str, kind: str) -> Path:
    """One that outlasts a reboot. `kind` is usage (of quotas) or configs."""
    return lasting_folder() / f"{name}.{kind}.json"
