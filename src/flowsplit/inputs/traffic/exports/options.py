"""What exporters say about themselves in options records: sampling rates, and when they booted.

Options hold for their own observation domain, and for those of the exporter that have none.
"""

from collections import Counter
from collections.abc import Hashable, Iterator

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.units import counted
from flowsplit.inputs.traffic.exports.elements import BOOT_TIME, needs_boot_time
from flowsplit.inputs.traffic.exports.templates import Columns, Template
from flowsplit.inputs.traffic.model import MAX_SAMPLING

MAX_SAMPLERS = 4096  # of one exporter

_SAMPLER = (48, 302)
_ONE_IN = (34, 50)
_INTERVAL = 305
_SPACE = 306
_SIZE = 309
_POPULATION = 310
_PROBABILITY = 311  # RFC 5477, 8.2
_RATES = (*_ONE_IN, _INTERVAL, _SIZE, _PROBABILITY)
_REBOOT = 5000  # ms: an exporter works its boot time out anew, so that it wavers


class ExportOptions:
    def __init__(self, sampling: float | None) -> None:
        self._sampling = sampling
        self._rates: dict[Hashable, dict[int, float]] = {}  # by sampler; 0 is the default
        self._boots: dict[Hashable, float] = {}  # ms since 1970
        self._samples: set[Hashable] = set()  # exporters with a template for a rate
        self._unscaled: Counter[tuple[Hashable, int]] = Counter()
        self._of_unknown_samplers = 0
        self.applied: set[float] = set()  # the lowest and highest rate

    def expect(self, template: Template, address: Hashable) -> None:
        if not template.places.keys().isdisjoint(_RATES):
            self._samples.add(address)

    def would_change(self, records: Columns, address: Hashable, domain: int) -> bool:
        rates, boot = _said(records)
        known = self._rates.get((address, domain), {})
        booted = self._boots.get((address, domain))
        rebooted = bool(boot and booted and abs(boot - booted) > _REBOOT)
        return rebooted or any(known.get(sampler, rate) != rate for sampler, rate in rates.items())

    def learn(self, records: Columns, address: Hashable, domain: int) -> None:
        rates, boot = _said(records)
        for scope in ((address, domain), address):
            if boot:
                self._boots[scope] = boot
            if rates and len(self._rates.setdefault(scope, {})) < MAX_SAMPLERS:
                self._rates[scope] |= rates

    def are_awaited(self, records: Columns, address: Hashable, domain: int, timed: bool) -> bool:
        """Whether options that have not come yet would change how these records are read."""
        if not timed and needs_boot_time(records) and not self.boot_time(address, domain):
            return True
        sampled = address in self._samples or bool(records.number(*_SAMPLER).any())
        return sampled and self._sampling is None and not self._known(address, domain)

    def boot_time(self, address: Hashable, domain: int) -> float:
        return self._boots.get((address, domain)) or self._boots.get(address, 0.0)

    def rates(self, records: Columns, address: Hashable, domain: int, in_header: int) -> Floats:
        """How many packets each packet of each record stands for."""
        if self._sampling is not None:
            return np.full(records.count, float(self._sampling))
        rates = (
            _stated(records) if records.has(*_RATES) else np.full(records.count, in_header * 1.0)
        )
        samplers = records.number(*_SAMPLER)
        if known := self._known(address, domain):
            unnamed = set() if records.has(*_SAMPLER) else set(known.values())
            default = known.get(0, unnamed.pop() if len(unnamed) == 1 else 0.0)
            named, which = np.unique(samplers, return_inverse=True)
            given = np.array([known.get(sampler, default) for sampler in named.tolist()])
            rates = np.where(rates > 0, rates, given[which])
        if domain >= 0 and (unknown := int(np.count_nonzero(rates == 0))):
            self._unscaled[address, domain] += unknown
            self._of_unknown_samplers += int(np.count_nonzero(samplers[rates == 0]))
        rates = np.maximum(rates, 1)
        self.applied = {min(self.applied | {rates.min()}), max(self.applied | {rates.max()})}
        return rates

    def warnings(self) -> Iterator[str]:
        late = sum(
            count
            for source, count in self._unscaled.items()
            if max(self._known(*source).values(), default=1 + (source[0] in self._samples)) > 1
        )
        if missed := max(late, self._of_unknown_samplers):
            yield (
                f"the exporter may sample, but gave no rate in time for "
                f"{counted(missed, 'record')}, left unscaled. Give the rate with --sampling."
            )

    def _known(self, address: Hashable, domain: int) -> dict[int, float]:
        return self._rates.get((address, domain)) or self._rates.get(address, {})


def _said(records: Columns) -> tuple[dict[int, float], float]:
    """The rates of these options records by sampler, and their boot time or zero."""
    rates = {}
    if records.has(*_RATES):
        pairs = zip(records.number(*_SAMPLER).tolist(), _stated(records).tolist(), strict=True)
        rates = {sampler: rate or 1.0 for sampler, rate in pairs}
    return rates, float(records.number(BOOT_TIME).max(initial=0))


def _stated(records: Columns) -> Floats:
    """One packet in how many was counted; zero where a record does not say."""
    interval, space, size, population = (
        records.number(element).astype(np.float64)
        for element in (_INTERVAL, _SPACE, _SIZE, _POPULATION)
    )
    with np.errstate(all="ignore"):
        readings = (
            records.number(*_ONE_IN).astype(np.float64),
            population / size,
            # Without a space, exporters mean the interval as one in so many.
            (interval + space) / interval if records.has(_SPACE) else interval,
            1 / records.number(_PROBABILITY).view(np.float64),
        )
        return np.select([(r >= 1) & (r <= MAX_SAMPLING) for r in readings], readings, 0.0)
