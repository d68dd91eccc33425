"""Following the interfaces and gateways, and putting back any route or rule that has gone."""

from flowsplit.live.config.plan import Plan
from flowsplit.live.kernel import routing
from flowsplit.live.kernel.events import watch_routing
from flowsplit.live.kernel.links import FILTERED, NO_GATEWAY, Key, Links, all_default_hops, survey
from flowsplit.live.kernel.system import KernelError
from flowsplit.live.status.journal import Journal

_EVERY = 60.0  # in case a change sent no netlink event
_GAP = 0.1  # one interface coming up sends many events
_RETRY = 1.0


class Upkeep:
    def __init__(self, journal: Journal) -> None:
        self.watch, self.links = watch_routing(), Links()
        self.due = self._last = 0.0
        self.intact = True  # the last look found nothing missing
        self._wanted: list[routing.Entry] = []
        self._journal = journal
        self._grace: dict[Key, float] = {}  # until when a vanished gateway is still used

    def listen(self, now: float) -> None:
        if self.watch.changed() or self.watch.overflowed:
            self.due, self.watch.overflowed = min(self.due, self._last + _GAP), False

    def run(self, plan: Plan, now: float, standing: routing.Standing | None = None) -> None:
        self._last, problem = now, None
        try:
            hops = all_default_hops()
            links = self._bridged(survey(plan, hops), now, plan.config.health.down_after)
            wanted = routing.wanted(plan, links, standing)
            present = routing.installed(plan.config.kernel, hops)
            absent = routing.missing(wanted, present)
            refused = routing.try_changes(absent, routing.surplus(wanted, present))
            for entry in routing.missing(absent, refused):
                if entry in self._wanted or not routing.is_for_own_traffic(entry):
                    self._journal.repaired(f"ran ip {entry.command(add=True)}")
            self.intact, self._wanted = not absent, wanted
            self.links = routing.without_refused(plan, links, refused)
            problem = next(iter(refused.values()), None)
        except KernelError as error:
            problem = error
        self._journal.complain("routing", problem)
        filtered = [name for (name, _), link in self.links.items() if link.fault == FILTERED]
        self._journal.complain(f"down for IPv4 by a {FILTERED}", ", ".join(filtered) or None)
        # The sysctl src_valid_mark sends no netlink event, so poll it.
        pause = _RETRY if problem or filtered else _EVERY
        self.due = min([now + pause, *self._grace.values()])

    def _bridged(self, links: Links, now: float, patience: float) -> Links:
        """A DHCP client that deletes its route before adding the next has not lost the path."""
        vanished = [
            key
            for key, link in links.items()
            if link.fault == NO_GATEWAY
            and (old := self.links.get(key))
            and (old.ifindex, old.fault) == (link.ifindex, "")
            and (link.addresses or not old.addresses)
        ]
        ends = {key: self._grace.get(key, now + patience) for key in vanished}
        self._grace = {key: end for key, end in ends.items() if end > now}
        return links | {key: self.links[key] for key in self._grace}
