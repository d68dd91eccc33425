"""What a border router has to offer the site's hosts, from its latest decisions."""

from flowsplit.live.decide.controller import Controller
from flowsplit.service.announcements import LineState

_IPV4 = 0  # among a path's links
_LEAST_REGAINED = 0.1  # of a returning path's capacity; none at all would read as unknown


def line_offer(controller: Controller) -> tuple[LineState, int]:
    """The state of the best path in use for IPv4, and the inbound bit/s of all that are in use.
    That is zero if any of them has neither stated its capacity nor shown it."""
    health = controller.latest.health
    steering = controller.latest.steering
    placement = controller.latest.placement
    states = []
    capacities = []
    for index, path in enumerate(controller.plan.paths):
        works = health.paths[index][_IPV4].up and index not in steering.forwarding.closed
        if not (works and steering.forwarding.active[index][_IPV4]):
            continue
        use = controller.memory.steering.paths[path.slot]
        if use.resting:
            states.append(LineState.DRAINED if use.drained else LineState.SPENT)
        else:
            is_reserve = controller.plan.config.is_reserve(path.config)
            states.append(LineState.BACKUP if is_reserve else LineState.UP)
        capacity = path.config.capacity or 0.0
        if placement.view and placement.capacities is not None:
            known = placement.view.received.known
            if known is None or known[index]:
                capacity = placement.capacities.item(index, 0)
        capacities.append(capacity * max(use.share.regained, _LEAST_REGAINED))
    return min(states, default=LineState.DOWN), round(sum(capacities)) if all(capacities) else 0
