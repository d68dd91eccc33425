"""What links share their capacity with.

Most links have a wire to themselves. But on a shared network, or a radio that serves several
neighbours, all that one interface sends must fit its speed, and so must all that it receives.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from flowsplit.core.arrays import Floats, Ints

NO_CHANNEL = -1


class Channels(NamedTuple):
    """The channels, each one direction of an interface. With none shared, channel n is link n."""

    sending: Ints  # for each link: the interface that it leaves by, which also sets its cost
    receiving: Ints  # for each link: the one that it arrives at if that is shared, or NO_CHANNEL
    capacity: Floats  # of each channel

    def members(self) -> sparse.csr_array:
        """A matrix with 1 where a link (column) uses a channel (row)."""
        arriving = np.flatnonzero(self.receiving != NO_CHANNEL)
        rows = np.concatenate([self.sending, self.receiving[arriving]])
        columns = np.concatenate([np.arange(len(self.sending)), arriving])
        shape = (len(self.capacity), len(self.sending))
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    def utilisation(self, load: Floats) -> Floats:
        """Each link's utilisation, which is that of the fuller of its channels."""
        if len(self.capacity) == len(load) and (self.receiving == NO_CHANNEL).all():
            return load / self.capacity
        return self.of_fuller(self.members() @ load)

    def of_fuller(self, channel_load: Floats) -> Floats:
        """`utilisation`, from the loads of the channels."""
        use = channel_load / self.capacity
        arriving = np.where(self.receiving == NO_CHANNEL, 0, use[self.receiving])
        fuller: Floats = np.maximum(use[self.sending], arriving)
        return fuller


def find_channels(sending: Ints, reverse: Ints, capacity: Floats) -> Channels:
    """The channels of these links. `sending` numbers the interfaces in the order of their first
    links. `reverse` is each link's other direction, or the link itself if there is none."""
    _, first_links, sizes = np.unique(sending, return_index=True, return_counts=True)
    speeds = capacity[first_links]
    shared = np.flatnonzero(sizes > 1)
    inbound = np.full(len(speeds), NO_CHANNEL)
    inbound[shared] = len(speeds) + np.arange(len(shared))
    two_way = reverse != np.arange(len(reverse))
    receiving = np.where(two_way, inbound[sending[reverse]], NO_CHANNEL)
    return Channels(sending, receiving, np.concatenate([speeds, speeds[shared]]))
