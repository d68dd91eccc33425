"""Sampling rates: how records state them, and which traffic each one is for.

The methods are those of RFC 5475 to 5477 for packets, and of RFC 7014 for flows. An options record
gives a rate for its scope alone (RFC 3954, 6.1; RFC 7011, 3.4.2.1).
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from flowsplit.core.arrays import Floats
from flowsplit.inputs.traffic.exports.elements import DIRECTION, EGRESS, INGRESS_INTERFACE
from flowsplit.inputs.traffic.exports.templates import SCOPE, Columns
from flowsplit.inputs.traffic.model import MAX_SAMPLING

# Pairs of an element and the value that a flow record must have in it. Empty means every record.
Scope: TypeAlias = tuple[tuple[int, int], ...]

SAMPLER = 302
SAMPLERS = (48, SAMPLER)  # NetFlow's number for it, and IPFIX's
SEQUENCE = 301  # samplers that a packet passes one after another
DOMAIN = 149
_TEMPLATE = 145
_EGRESS_INTERFACE = 14
_INTERFACE = SCOPE + 2  # NetFlow v9's: the one at which the flow was seen, in either direction

# NetFlow v9 numbers its scopes apart. These are its line card, cache and template.
_AS_IN_IPFIX = {SCOPE + 3: 141, SCOPE + 4: 143, SCOPE + 5: _TEMPLATE}
# The system, the exporter's addresses, and the exporting process: all narrow nothing down.
_WHOLE_EXPORTER = (SCOPE + 1, 130, 131, 144)
# What these name means the same in every observation domain of an exporter.
_COMMON_TO_DOMAINS = (SAMPLER, SEQUENCE, _INTERFACE, INGRESS_INTERFACE, _EGRESS_INTERFACE)

_ONE_IN = (34, 50)
_PACKET_INTERVAL = 305
# So much is taken, and then so much passed over: packets, microseconds, flows, microseconds.
_SYSTEMATIC = ((_PACKET_INTERVAL, 306), (307, 308), (396, 397), (398, 399))
_SIZE = 309
_POPULATION = 310
_PROBABILITY = 311
_HASH_RANGE = (329, 330)  # the least and the greatest value that the hash can have
_SELECTED_RANGE = (331, 332)  # and those that are taken; there may be several such ranges
_METHODS = (304, 390)
_BY_PROPERTY = 5  # a filter, which takes some kinds of traffic and has no rate

# A record with any of these tells of sampling, even if not by how much.
RATE_ELEMENTS = (
    *_ONE_IN,
    *(taken for taken, _ in _SYSTEMATIC),
    _SIZE,
    _PROBABILITY,
    _SELECTED_RANGE[1],
    *_METHODS,
)


def stated_rates(records: Columns) -> Floats:
    """One packet in how many was counted; zero where a record does not say."""

    def number(*elements: int) -> Floats:
        return records.number(*elements).astype(np.float64)

    with np.errstate(all="ignore"):
        readings = [number(*_ONE_IN), number(_POPULATION) / number(_SIZE)]
        for taken, passed in _SYSTEMATIC:
            if records.has(passed):
                readings.append(1 + number(passed) / number(taken))
        # Without a space, exporters mean the interval as one in so many.
        readings.append(number(_PACKET_INTERVAL))
        readings.append(1 / records.real(_PROBABILITY))
        if records.has(_HASH_RANGE[1]):
            possible = number(_HASH_RANGE[1]) - number(_HASH_RANGE[0]) + 1
            ranges = zip(*map(records.every, _SELECTED_RANGE), strict=False)
            readings.append(possible / sum(high + 1.0 - low for low, high in ranges))
        readings.append(np.where(is_filter(records), 1.0, 0.0))
        if records.template.options and records.has(*_ONE_IN):
            readings.append(np.ones(records.count))  # an interval of zero says: no sampling
        return np.select([(r >= 1) & (r <= MAX_SAMPLING) for r in readings], readings, 0.0)


def is_filter(records: Columns) -> NDArray[np.bool_]:
    return records.number(*_METHODS) == _BY_PROPERTY  # type: ignore[no-any-return]


def scopes_of(options: Columns) -> list[Scope]:
    """The traffic that each options record speaks of. A value of zero narrows nothing down."""
    columns = {SAMPLER: options.number(*SAMPLERS)}
    for element in (*options.template.scopes, INGRESS_INTERFACE):
        if element not in (*_WHOLE_EXPORTER, *SAMPLERS):
            columns[_AS_IN_IPFIX.get(element, element)] = options.number(element)
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [tuple(pair for pair in zip(columns, row, strict=True) if pair[1]) for row in rows]


def holds_in_every_domain(scope: Scope) -> bool:
    return all(element in _COMMON_TO_DOMAINS for element, _ in scope)


def rates_by_scope(records: Columns, known: Mapping[Scope, float]) -> Floats:
    """For each flow record, the rate of the narrowest scope that holds it; zero if there is none.

    A scope may name what the records do not carry. Its rate then holds only if every scope that
    the records cannot tell from it has the same.
    """
    named = {element for scope in known for element, _ in scope}
    columns = {e: values for e in sorted(named) if (values := _column(records, e)) is not None}
    choices: dict[tuple[int, ...], dict[tuple[int, ...], set[float]]] = defaultdict(dict)
    for scope, rate in known.items():
        visible = {element: value for element, value in scope if element in columns}
        choices[tuple(visible)].setdefault(tuple(visible.values()), set()).add(rate)
        if SAMPLER in visible and len(visible) > 1:  # a sampler keeps its rate wherever it works
            choices[(SAMPLER,)].setdefault((visible[SAMPLER],), set()).add(rate)
    narrowest_first = sorted(choices, key=len, reverse=True)

    def rate_of(row: int) -> float:
        for elements in narrowest_first:
            if rates := choices[elements].get(tuple(int(columns[e][row]) for e in elements)):
                return max(rates) if len(rates) == 1 else 0.0
        return 0.0

    kinds = np.zeros(records.count, np.int64)  # records of one kind agree in all the columns
    for values in columns.values():
        _, numbers = np.unique(values, return_inverse=True)
        _, kinds = np.unique(kinds * records.count + numbers, return_inverse=True)
    _, examples = np.unique(kinds, return_index=True)
    return np.array([rate_of(row) for row in examples.tolist()])[kinds]


def _column(records: Columns, element: int) -> NDArray[np.uint64] | None:
    """What flow records have for an element of a scope; None if they do not say."""
    if element == _TEMPLATE:
        return np.full(records.count, records.template.number, np.uint64)
    if element == _INTERFACE:
        if not records.has(INGRESS_INTERFACE, _EGRESS_INTERFACE):
            return None
        is_leaving = records.number(DIRECTION) == EGRESS
        arrived_at = records.number(INGRESS_INTERFACE, _EGRESS_INTERFACE)
        return np.where(is_leaving, records.number(_EGRESS_INTERFACE), arrived_at)
    spellings = SAMPLERS if element == SAMPLER else (element,)
    return records.number(*spellings) if records.has(*spellings) else None
