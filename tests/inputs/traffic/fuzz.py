"""Run with NUMBA_BOUNDSCHECK=1, a read outside any buffer ends this with an IndexError."""

import random
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from flowsplit.core.errors import InputError
from flowsplit.core.keys import KEY
from flowsplit.inputs.traffic.frames import COUNTS, FRAME, decode_frames
from tests.inputs.traffic import wire

PACKETS = [
    wire.ipv4(wire.udp(payload=b"\0\x09\0\1" + bytes(24)), options=bytes(8)),
    wire.ipv6(b"\x3c\0" + bytes(6) + b"\x2c\1" + bytes(14) + b"\6" + bytes(7) + wire.tcp(), 0),
]
FRAMES = [(link, wrap(packet)) for link, wrap in wire.LINKS.values() for packet in PACKETS]


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([0, 1, 1, 2, 8])):
        data[rng.randrange(len(data))] = rng.choice([0, 1, 3, 6, 12, 255, rng.randrange(256)])
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.5 else data)


def decode_alone(link, frame, end=None):
    """The buffer is the frame and no more, so that reading past the frame is caught too."""
    frames = np.array([(0, len(frame) if end is None else end, 1, link, 0.0, 0, 0, 0)], FRAME)
    data = np.frombuffer(frame, np.uint8).copy()
    out = np.zeros(1, KEY), np.zeros(1), np.zeros(1, np.int64)
    return decode_frames(data, frames, *out, np.zeros(1, COUNTS)[0])


def main(folder, rounds):
    try:
        decode_alone(1, b"short", end=100)
    except IndexError:
        pass
    else:
        raise SystemExit("bounds checks are off")
    rng, outcomes = random.Random(0), Counter()
    for _ in range(20 * rounds):
        link, frame = rng.choice(FRAMES)
        outcomes[decode_alone(link, mutated(frame, rng))] += 1
    ethernet = [frame for link, frame in FRAMES if link == 1][:4]
    files = [wire.pcap(ethernet, 1, order) for order in "<>"] + [
        wire.section(order)
        + wire.interface(1, order)
        + b"".join(wire.simple(f, order) + wire.enhanced(f, 5, 0, order) for f in ethernet[:2])
        for order in "<>"
    ]
    files.append(wire.pcap([frame for link, frame in FRAMES if link == 276] * 2, 276))
    for _ in range(rounds):
        try:
            _, packets = wire.read(
                folder / "fuzzed", mutated(rng.choice(files), rng), read_as="packets"
            )
            assert np.isfinite(packets.times).all()
            outcomes["read"] += 1
        except InputError:
            outcomes["refused"] += 1
    assert min(outcomes[kind] for kind in (0, 1, "read", "refused")) > rounds / 50, outcomes


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
