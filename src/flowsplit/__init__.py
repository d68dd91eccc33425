"""Measure how unevenly multipath links share traffic, and fix it.

The names in `__all__` are the public API; the modules behind them are private. Each is imported
on first use, so that the command line starts quickly.
"""

import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from flowsplit.core.specs import load

if TYPE_CHECKING:
    from flowsplit.agent.commands import run_agent as run_agent
    from flowsplit.agent.state import agent_status as agent_status
    from flowsplit.compare.comparison import compare as compare
    from flowsplit.core.errors import InputError as InputError
    from flowsplit.core.results import Result as Result
    from flowsplit.host.commands import run_host as run_host
    from flowsplit.host.status.state import host_status as host_status
    from flowsplit.lab.backbone.experiment import run_backbone_lab as run_backbone_lab
    from flowsplit.lab.borders.experiment import run_border_lab as run_border_lab
    from flowsplit.lab.experiment import run_lab as run_lab
    from flowsplit.live.commands.init import init_router as init_router
    from flowsplit.live.commands.orders import drain_path as drain_path
    from flowsplit.live.commands.run import run_router as run_router
    from flowsplit.live.status.query import router_status as router_status
    from flowsplit.multihome.assignment import assign_hosts as assign_hosts
    from flowsplit.network.analysis import route_network as route_network
    from flowsplit.network.dimensioning import dimension as dimension
    from flowsplit.packetsim.simulation import simulate as simulate
    from flowsplit.papers.reproduction import reproduce as reproduce
    from flowsplit.policies.base import Policy as Policy
    from flowsplit.policies.base import View as View
    from flowsplit.policies.connections.base import ConnectionPolicy as ConnectionPolicy
    from flowsplit.policies.connections.base import ConnectionView as ConnectionView
    from flowsplit.relay.server.main import run_relay as run_relay
    from flowsplit.relay.server.state import relay_status as relay_status
    from flowsplit.sweeps.runner import sweep as sweep

_HOMES = {
    "compare": "compare.comparison",
    "simulate": "packetsim.simulation",
    "route_network": "network.analysis",
    "dimension": "network.dimensioning",
    "assign_hosts": "multihome.assignment",
    "sweep": "sweeps.runner",
    "reproduce": "papers.reproduction",
    "run_router": "live.commands.run",
    "router_status": "live.status.query",
    "init_router": "live.commands.init",
    "run_relay": "relay.server.main",
    "relay_status": "relay.server.state",
    "drain_path": "live.commands.orders",
    "run_agent": "agent.commands",
    "agent_status": "agent.state",
    "run_host": "host.commands",
    "host_status": "host.status.state",
    "run_border_lab": "lab.borders.experiment",
    "run_lab": "lab.experiment",
    "run_backbone_lab": "lab.backbone.experiment",
    "Policy": "policies.base",
    "View": "policies.base",
    "ConnectionPolicy": "policies.connections.base",
    "ConnectionView": "policies.connections.base",
    "Result": "core.results",
    "InputError": "core.errors",
}

__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'flowsplit' has no attribute {name!r}")
        return load(f"flowsplit.{_HOMES[name]}:{name}")

    class _Package(ModuleType):
        """Keeps the function `compare` from being replaced when its subpackage is imported."""

        def __setattr__(self, name: str, value: object) -> None:
            if not (name in _HOMES and isinstance(value, ModuleType)):
                super().__setattr__(name, value)

    sys.modules[__name__].__class__ = _Package
