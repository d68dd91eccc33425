"""Export messages of any kind, from one file after another, turned into flows."""

from collections.abc import Hashable, Iterable, Iterator

from flowsplit.core.units import counted
from flowsplit.inputs.text import located
from flowsplit.inputs.traffic.exports.datagrams import OTHER, Datagram
from flowsplit.inputs.traffic.exports.netflow import Collector
from flowsplit.inputs.traffic.exports.sflow import Sampler
from flowsplit.inputs.traffic.exports.templates import Malformed
from flowsplit.inputs.traffic.model import Flows, ReadTally

_CUT = "export datagram cut short"
_MALFORMED = "malformed export message"
_COPY = "copy for another collector"
_REMEMBERED = 4096  # datagrams, to tell their copies by
_CHECKED_EVERY = 16  # datagrams, whether there is enough to decode
_IDENTIFYING = 96  # bytes: a header with its sequence number, and the first record


def kinds(starts: Iterable[bytes]) -> str:
    """The names of the protocols whose messages start with these two bytes."""
    names = {0: "sFlow", 10: "IPFIX"}
    versions = sorted(int.from_bytes(start) for start in starts)
    return " and ".join(names.get(n, f"NetFlow v{n}") for n in versions) or "flow export"


class Exports:
    """Reads export messages. Templates and options carry over from each file to the next."""

    def __init__(self, sampling: float | None, tally: ReadTally) -> None:
        self._tally = tally
        self._count = 0
        self._netflow = Collector(sampling, tally.skipped)
        self._sflow = Sampler(sampling, tally.skipped)
        self._sent_to: dict[Hashable, Hashable] = {}

    def read(self, datagrams: Iterable[Datagram], name: str) -> Iterator[Flows]:
        netflow = self._netflow
        sflow = self._sflow
        skipped = self._tally.skipped
        with located(name):
            for payload, size, time, address, port, collector in datagrams:
                self._count += 1
                if len(self._sent_to) > _REMEMBERED:
                    self._sent_to = dict(list(self._sent_to.items())[-_REMEMBERED // 8 :])
                if self._sent_to.setdefault(payload[:_IDENTIFYING], collector) != collector:
                    skipped[_COPY] += 1
                    continue
                try:
                    if len(payload) < 16:
                        raise Malformed
                    if payload[1]:
                        netflow.add(payload, address, port)
                    else:
                        sflow.add(payload, time)
                except Malformed:
                    skipped[_CUT if len(payload) < size else _MALFORMED] += 1
                if self._count % _CHECKED_EVERY:
                    continue
                if netflow.is_full:
                    yield from netflow.drain()
                if sflow.is_full:
                    yield from sflow.drain()

    def finish(self, name: str) -> Iterator[Flows]:
        """The flows that are left, after the last file."""
        yield from self._netflow.drain(last=True)
        yield from self._sflow.drain()
        if self._count or self._tally.skipped[OTHER]:
            self._tally.warnings += [f"{name}: {text}" for text in self._warnings()]

    def _warnings(self) -> Iterator[str]:
        skipped = self._tally.skipped
        if cut := skipped[_CUT]:
            yield (
                f"the capture cut {counted(cut, 'export datagram')} short. "
                "Capture whole packets: tcpdump -s 0."
            )
        if malformed := skipped[_MALFORMED]:
            yield f"{counted(malformed, 'export message')} could be read only up to a fault."
        if not self._count:
            yield "it holds no NetFlow, IPFIX or sFlow over UDP. Leave out --read-as."
        elif skipped[OTHER] > self._count:
            yield "only its flow export is used. For the packets, use --read-as packets."
        yield from self._netflow.warnings()
        if repeated := self._netflow.repeated + self._sflow.repeated:
            yield (
                f"a second exporter or direction reports the same flows in "
                f"{counted(repeated, 'record')}, and both are counted. For one router's traffic, "
                "take one exporter, in one direction."
            )
        rates = self._netflow.options.applied | self._sflow.applied
        if max(rates, default=1) > 1:
            span = " to ".join(f"{rate:,.6g}" for rate in sorted({min(rates), max(rates)}))
            yield f"the exporter samples one packet in {span}, so its counts were scaled up."
