"""What exporters say about themselves in options records: sampling rates, and when they booted.

Options hold in their own observation domain. Those that are not tied to a domain also hold in the
exporter's domains that have none, since some routers send all their options from one.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import TypeAlias

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.units import counted
from flowsplit.inputs.traffic.exports import sampling
from flowsplit.inputs.traffic.exports.elements import BOOT_TIME, needs_boot_time
from flowsplit.inputs.traffic.exports.sampling import (
    RATE_ELEMENTS,
    SAMPLER,
    SAMPLERS,
    SEQUENCE,
    Scope,
)
from flowsplit.inputs.traffic.exports.templates import Columns, Template

MAX_SAMPLERS = 4096  # of one exporter: one for each interface of a large router

_REBOOT = 5000  # ms: an exporter works its boot time out anew, so that it wavers

_Source: TypeAlias = tuple[Hashable, int | None]  # an exporter and its domain; None for any


class ExportOptions:
    def __init__(self, given_rate: float | None) -> None:
        self._given_rate = given_rate
        self._rates: dict[_Source, dict[Scope, float]] = {}  # zero if it could not be worked out
        self._sequences: dict[Hashable, dict[int, list[int]]] = {}  # their samplers, by exporter
        self._boots: dict[_Source, float] = {}  # ms since 1970
        self._announced: set[Hashable] = set()  # exporters with a template for a rate
        self._unscaled: Counter[Hashable] = Counter()  # records without a rate, by exporter
        self._marked = 0  # those of them that themselves say that they were sampled
        self._is_filtered = False
        self.applied: set[float] = set()  # the lowest and highest rate

    def expect(self, template: Template, address: Hashable) -> None:
        if not template.places.keys().isdisjoint(RATE_ELEMENTS):
            self._announced.add(address)

    def would_change(self, options: Columns, address: Hashable, domain: int) -> bool:
        boot = _boot_time(options)
        booted = self._boots.get((address, domain))
        if boot and booted and abs(boot - booted) > _REBOOT:
            return True
        return any(
            self._rates.get(source, {}).get(scope, rate) != rate
            for source, scope, rate in _rates_in(options, address, domain)
            if source[1] is not None
        )

    def learn(self, options: Columns, address: Hashable, domain: int) -> None:
        if boot := _boot_time(options):
            self._boots[address, domain] = self._boots[address, None] = boot
        for source, scope, rate in _rates_in(options, address, domain):
            known = self._rates.setdefault(source, {})
            if scope in known or len(known) < MAX_SAMPLERS:
                known[scope] = rate
        self._is_filtered |= bool(sampling.is_filter(options).any())
        if options.has(SEQUENCE) and options.has(SAMPLER) and not options.has(*RATE_ELEMENTS):
            sequences = self._sequences.setdefault(address, {})
            if len(sequences) < MAX_SAMPLERS:  # RFC 5476, 6.5.1
                members = np.column_stack(options.every(SAMPLER) or [options.number()]).tolist()
                sequences.update(zip(options.number(SEQUENCE).tolist(), members, strict=True))

    def are_awaited(self, records: Columns, address: Hashable, domain: int, timed: bool) -> bool:
        """Whether options that have not come yet would change how these records are read."""
        if not timed and needs_boot_time(records) and not self.boot_time(address, domain):
            return True
        sampled = address in self._announced or bool(records.number(*SAMPLERS, SEQUENCE).any())
        return sampled and self._given_rate is None and not self._known(address, domain)

    def boot_time(self, address: Hashable, domain: int) -> float:
        return self._boots.get((address, domain)) or self._boots.get((address, None), 0.0)

    def rates(self, records: Columns, address: Hashable, domain: int, in_header: int) -> Floats:
        """How many packets each packet of each record stands for."""
        if self._given_rate is not None:
            return np.full(records.count, float(self._given_rate))
        rates: Floats = np.full(records.count, float(in_header))
        if records.has(*RATE_ELEMENTS):
            rates = sampling.stated_rates(records)
            self._is_filtered |= bool(sampling.is_filter(records).any())
        if known := self._known(address, domain):
            rates = np.where(rates > 0, rates, sampling.rates_by_scope(records, known))
        if domain >= 0 and (unknown := rates == 0).any():
            self._unscaled[address] += int(unknown.sum())
            self._marked += int(
                np.count_nonzero(records.number(*SAMPLERS, SEQUENCE, *RATE_ELEMENTS)[unknown])
            )
        rates = np.maximum(rates, 1)
        self.applied = {min(self.applied | {rates.min()}), max(self.applied | {rates.max()})}
        return rates

    def warnings(self) -> Iterator[str]:
        unscaled = sum(n for address, n in self._unscaled.items() if self._may_sample(address))
        if missed := max(unscaled, self._marked):
            yield (
                f"the exporter may sample, but gave no rate in time for "
                f"{counted(missed, 'record')}, left unscaled. Give the rate with --sampling."
            )
        if self._is_filtered:
            yield "the exporter filters its packets, so traffic that its filter refuses is missing."

    def _may_sample(self, address: Hashable) -> bool:
        stated = {
            rate
            for (exporter, _), known in self._rates.items()
            if exporter == address
            for rate in known.values()
        }
        return stated != {1} if stated else address in self._announced

    def _known(self, address: Hashable, domain: int) -> dict[Scope, float]:
        known = self._rates.get((address, domain)) or self._rates.get((address, None), {})
        if not known or address not in self._sequences:
            return known
        return known | {
            ((SEQUENCE, sequence),): math.prod(known.get(((SAMPLER, one),), 0.0) for one in members)
            for sequence, members in self._sequences[address].items()
        }


def _boot_time(options: Columns) -> float:
    return float(options.number(BOOT_TIME).max(initial=0))


def _rates_in(
    options: Columns, address: Hashable, domain: int
) -> Iterator[tuple[_Source, Scope, float]]:
    """Each rate that these records state, once for each source in which it holds."""
    if not options.has(*RATE_ELEMENTS):
        return
    rates = sampling.stated_rates(options).tolist()
    for scope, rate in zip(sampling.scopes_of(options), rates, strict=True):
        conditions = dict(scope)
        own_domain = conditions.pop(sampling.DOMAIN, domain)
        yield (address, own_domain), tuple(conditions.items()), rate
        if sampling.holds_in_every_domain(scope):
            yield (address, None), scope, rate
