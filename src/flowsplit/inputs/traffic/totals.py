"""Traffic that is reported more than once: again and again, or from several places.

An exporter may send a running total (IPFIX's octetTotalCount), or updates that each count the time
since the last one, and then a total when the connection ends (Cisco ASA). Summed as they stand,
these count bytes twice, and spread them over time in which they did not pass.

Reports may come in any order, so they are held until the input ends.
"""

from collections import Counter
from collections.abc import Hashable, Iterator

import numpy as np

from flowsplit.core.arrays import Bools, Ints, Records
from flowsplit.core.hashes import flow_ids
from flowsplit.core.jit import kernel
from flowsplit.inputs.traffic.model import CHUNK, Flows, select

# What a record counts. In this order they are taken when they end together.
DELTA = 0  # the traffic since the connection's last report
UPDATE = 1  # the same, from a firewall whose timer sends it while there is traffic
TOTAL = 2  # all of the connection's traffic so far
UNSTATED = 3  # a delta or a total: nfcapd stores both alike

REPORT = np.dtype(
    [
        ("connection", np.int64),  # tells apart reporters, or connections that have one key
        ("kind", np.uint8),
        ("dated", np.bool_),  # its start is that of the connection
        ("last", np.bool_),  # it says that the connection has ended
    ]
)

_SAME_START = 1.0  # seconds: a start that is worked out from a header's whole seconds wavers so
_LATE = 1.5  # a timer fires a little late, so an update may cover up to so many of its periods
_ASA_REFRESH = 60.0  # seconds between updates, unless they show otherwise: the ASA's default

# Counters that never say what they are, are totals if they have grown from each report to the next
# at least this often. By chance, independent counts of one connection do that once in 24 times.
_LEAST_GROWTHS = 3

_COUNTED = "counted in another record"


class RunningTotals:
    def __init__(self, skipped: Counter[str]) -> None:
        self._skipped = skipped
        self._flows: list[Flows] = []
        self._reports: list[Records] = []
        self.inferred = False  # some counters were taken for totals because they only grow

    def hold(self, flows: Flows, reports: Records) -> None:
        """Take these flows, each with its `REPORT`."""
        reports["connection"] ^= flow_ids(flows.keys)
        self._flows.append(flows)
        self._reports.append(reports)

    def drain(self) -> Iterator[Flows]:
        if not self._flows:
            return
        flows = Flows(*map(np.concatenate, zip(*self._flows, strict=True)))
        reports = np.concatenate(self._reports)
        self._flows.clear()
        self._reports.clear()
        order = np.lexsort((flows.sizes, reports["kind"], flows.ends, reports["connection"]))
        flows = select(flows, order)
        reports = reports[order]
        follows = _follows(flows, reports)
        self._settle_kinds(flows, reports["kind"], follows)
        _subtract(flows, reports["kind"], follows, _refresh(flows, reports["kind"], follows))
        adding = np.flatnonzero(flows.sizes)
        if len(adding) < len(order):
            self._skipped[_COUNTED] += len(order) - len(adding)
        adding = adding[np.argsort(order[adding])]  # as they came
        for start in range(0, len(adding), CHUNK):
            yield select(flows, adding[start : start + CHUNK])

    def _settle_kinds(self, flows: Flows, kinds: Ints, follows: Bools) -> None:
        later = np.flatnonzero(follows & (kinds == UNSTATED))
        growth = flows.sizes[later] - flows.sizes[later - 1]
        if np.count_nonzero(growth > 0) >= _LEAST_GROWTHS and (growth >= 0).all():
            self.inferred = True
            kinds[kinds == UNSTATED] = TOTAL


def _follows(flows: Flows, reports: Records) -> Bools:
    """For each report, whether it is of the same connection as the one before."""
    shift = np.abs(np.diff(flows.starts))
    # A short connection's successor may start within the second too, but not before it has ended.
    is_same_start = (shift == 0) | (shift <= _SAME_START) & (
        shift < flows.ends[:-1] - flows.starts[1:]
    )
    goes_on = np.where(reports["dated"][1:], is_same_start, ~reports["last"][:-1])
    # Deltas that end together cover the same time, so they were counted at different places.
    goes_on &= np.isin(reports["kind"][1:], (UPDATE, TOTAL)) | (np.diff(flows.ends) > _SAME_START)
    return np.concatenate(([False], goes_on & (np.diff(reports["connection"]) == 0)))


def _refresh(flows: Flows, kinds: Ints, follows: Bools) -> float:
    """The time that one update covers: the usual gap between two.

    Other gaps are longer, as an idle connection gets no update, and its last one comes early.
    """
    later = np.flatnonzero(follows & (kinds == UPDATE))
    ended = np.isin(flows.ends[later], flows.ends[kinds == TOTAL])
    gaps = (flows.ends[later] - flows.ends[later - 1])[~ended]
    return max(float(np.median(gaps)), _ASA_REFRESH) if len(gaps) else _ASA_REFRESH


@kernel
def _subtract(flows: Flows, kinds: Ints, follows: Bools, refresh: float) -> None:
    """Leave in each report only the bytes, the packets and the time that no other covers."""
    size = packets = latest_size = 0.0  # of this connection so far, and of its latest report
    since = until = 0.0  # the time that its reports cover
    for i in range(len(kinds)):
        start = flows.starts[i]
        end = flows.ends[i]
        reported = flows.sizes[i]
        if not follows[i]:
            size = packets = 0.0
        elif kinds[i] == TOTAL and reported >= size:
            flows.sizes[i] -= size
            flows.packets[i] = max(flows.packets[i] - packets, 0.0)
            if since - start > max(end - until, _SAME_START):  # the earlier updates were not seen
                flows.ends[i] = since
                since = start
            else:
                flows.starts[i] = until
        elif kinds[i] == TOTAL and end == until and reported == latest_size:
            flows.sizes[i] = flows.packets[i] = 0.0  # it only repeats the last update
        else:
            flows.starts[i] = until
            if kinds[i] == TOTAL:  # the counter has started again
                size = packets = 0.0
        if kinds[i] == UPDATE and end - flows.starts[i] > _LATE * refresh:
            flows.starts[i] = end - refresh
        if not follows[i]:
            since = flows.starts[i]
        size += flows.sizes[i]
        packets += flows.packets[i]
        latest_size = reported
        until = end


class ReportingPoints:
    """Tells flows that two places report, such as a cloud's two ends. The first one counts."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        # Sorted flow ids with their places. Each part is under half the size of the one before.
        self._parts: list[tuple[Ints, Ints]] = []

    def __len__(self) -> int:
        return len(self._numbers)

    def number(self, place: Hashable) -> int:
        return self._numbers.setdefault(place, len(self._numbers))

    def repeats(self, keys: Records, places: Ints) -> Bools:
        """For each record, whether its flow belongs to another place."""
        ids, firsts, which = np.unique(flow_ids(keys), return_index=True, return_inverse=True)
        owners = places[firsts]
        is_new = np.ones(len(ids), np.bool_)
        for known, their_places in self._parts:
            at = np.minimum(np.searchsorted(known, ids), len(known) - 1)
            found = known[at] == ids
            owners[found] = their_places[at[found]]
            is_new[found] = False
        if is_new.any():
            self._remember(ids[is_new], owners[is_new])
        return owners[which] != places  # type: ignore[no-any-return]

    def _remember(self, ids: Ints, places: Ints) -> None:
        while self._parts and len(self._parts[-1][0]) <= 2 * len(ids):
            known, their_places = self._parts.pop()
            at = np.searchsorted(known, ids)
            ids = np.insert(known, at, ids)
            places = np.insert(their_places, at, places)
        self._parts.append((ids, places))
