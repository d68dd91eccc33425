"""All that decisions depend on from one moment to the next, as one value.

A reload carries it over, and the state file holds it for a restart. Only what is learnt again
within seconds lives outside it: the last readings of counters, and the policy's own notes. The
table of bins is read back from the kernel, which is never behind.

Times are those of `Observation.now`. Give each new field a default, so that old state opens.
"""

from dataclasses import dataclass, field
from typing import ClassVar

from flowsplit.live.decide.bond.memory import BondMemory
from flowsplit.live.decide.health.monitor import HealthMemory
from flowsplit.live.decide.placement.placer import PlacementMemory
from flowsplit.live.decide.shaping.decider import ShapingMemory
from flowsplit.live.decide.steering.memory import SteeringMemory
from flowsplit.live.decide.tunnels.memory import TunnelMemory


@dataclass
class Memory:
    """Each part is changed only by the package that it is named after."""

    __pydantic_config__: ClassVar = {"ser_json_inf_nan": "constants"}  # times may be infinite

    health: HealthMemory = field(default_factory=HealthMemory)
    steering: SteeringMemory = field(default_factory=SteeringMemory)
    placement: PlacementMemory = field(default_factory=PlacementMemory)
    bond: BondMemory = field(default_factory=BondMemory)
    tunnels: TunnelMemory = field(default_factory=TunnelMemory)
    shaping: ShapingMemory = field(default_factory=ShapingMemory)

    def resume(self) -> None:
        """Prepare for a restart: the time without a daemon is evidence of nothing."""
        self.health.resume()
        self.steering.resume()
        self.bond.resume()
        self.tunnels.resume()
