"""Where an instance keeps things."""

from pathlib import Path

from flowsplit.live.config.values import check_name
from flowsplit.service.instance import Instance, lasting_folder

RUNTIME = Path("/run/flowsplit")


def router_instance(name: str) -> Instance:
    return Instance(RUNTIME, check_name(name))


def state_file(name: str) -> Path:
    return router_instance(name).state_file


def runtime_file(name: str, kind: str) -> Path:
    """A file that lasts until a reboot. `kind` is config (the one that a trial would go back to),
    proxy (its socket) or mptcp (the settings from before ours)."""
    return router_instance(name).runtime_file(kind)


def lasting_file(name: str, kind: str) -> Path:
    """A file that outlasts a reboot. `kind` is usage (of quotas) or configs."""
    return lasting_folder() / f"{name}.{kind}.json"
