"""Whether the operator's firewall could treat a packet differently because it is on a detour."""

from collections.abc import Mapping
from itertools import chain

from flowsplit.agent.decide.values import Barrier
from flowsplit.agent.observe.firewall import iptables, nftables
from flowsplit.agent.observe.firewall.effects import table_barrier


def firewall_barrier(interfaces: Mapping[str, int]) -> tuple[Barrier, str]:
    """The strongest barrier, and the table that causes it. `interfaces` has the indexes of those
    with OSPF neighbours. Raises KernelError if a table goes while it is read."""
    tables = chain(nftables.firewall_tables(interfaces), iptables.firewall_tables(interfaces))
    barrier, title = max(((table_barrier(t), t.title) for t in tables), default=(Barrier.NONE, ""))
    return barrier, title if barrier else ""
