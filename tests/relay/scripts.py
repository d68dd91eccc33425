"""Random scripts of socket calls for a client and a server, and a player for them.

A script is played in one thread, and waits for bytes to arrive wherever the outcome would otherwise
depend on timing. So two plays of one script differ only if the network between the ends does.
"""

import hashlib
import random
import select
import socket
import struct
import time
from typing import NamedTuple

from tests.live.rig import PATIENCE

CLIENT, SERVER = 0, 1
SIZES = (1, 200, 16_381, 16_382, 70_000, 400_000)  # around one frame, and beyond the buffers
ENDINGS = ("close", "reset", "write and reset", "write and close", "close with bytes unread")


class Step(NamedTuple):
    side: int
    action: str
    size: int = 0


class Outcome(NamedTuple):
    """What one end has seen."""

    size: int
    digest: str
    ending: str  # of its reading
    last_words: str  # what came of writing after that


def draw_script(seed):
    rng = random.Random(seed)
    steps = []
    may_write = [True, True]
    for _ in range(rng.randrange(10)):
        side = rng.randrange(2)
        action = rng.choice(("write", "write", "write", "burst", "pause", "stop reading", "shut"))
        if action in ("write", "burst", "shut") and not may_write[side]:
            continue
        may_write[side] = may_write[side] and action != "shut"
        steps.append(Step(side, action, rng.choice(SIZES)))
    closer = rng.randrange(2)
    possible = ENDINGS[:2]
    possible += ENDINGS[2:4] if may_write[closer] else ()
    possible += ENDINGS[4:] if may_write[1 - closer] else ()
    steps.append(Step(closer, rng.choice(possible), rng.choice(SIZES[:2])))
    if may_write[1 - closer]:
        steps.append(Step(1 - closer, rng.choice(("nothing", "one last word", "keep writing"))))
    return steps


class End:
    def __init__(self, channel, seed):
        channel.setblocking(False)
        channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.channel = channel
        self.rng = random.Random(seed)
        self.unsent = b""
        self.sent = self.received = 0
        self.hash = hashlib.sha256()
        self.is_reading = True
        self.has_shut = False
        self.ending = self.last_words = ""

    def write(self, size):
        self.unsent += self.rng.randbytes(size)
        self.sent += size
        self.turn()

    def turn(self):
        """Send and receive what can be, without waiting."""
        try:
            if self.unsent:
                self.unsent = self.unsent[self.channel.send(self.unsent) :]
        except BlockingIOError:
            pass
        try:
            while self.is_reading and not self.ending:
                data = self.channel.recv(1 << 16)
                self.received += len(data)
                self.hash.update(data)
                self.ending = "" if data else "end of file"
        except BlockingIOError:
            pass
        except ConnectionResetError:
            self.ending = "reset"

    def close(self, with_reset=False):
        linger = struct.pack("ii", with_reset, 0)
        self.channel.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        self.channel.close()

    def outcome(self):
        return Outcome(self.received, self.hash.hexdigest(), self.ending, self.last_words)


def play(script, client, server):
    """The outcomes of the client and the server."""
    ends = [End(client, 1), End(server, 2)]
    for step in script:
        _take(step, ends[step.side], ends[1 - step.side])
    for end in ends:
        if end.channel.fileno() >= 0:
            end.close()
    return [end.outcome() for end in ends]


def _take(step, own, other):
    if step.action == "write":
        own.write(step.size)
    elif step.action == "burst":
        for _ in range(50):
            own.write(1 + step.size % 100)
    elif step.action == "pause":
        pause = time.monotonic() + 0.03
        _turn_until(lambda: time.monotonic() > pause, own, other)
    elif step.action == "stop reading":
        own.is_reading = False
    elif step.action == "shut":
        other.is_reading = other.is_reading or bool(own.unsent)
        _turn_until(lambda: not own.unsent, own, other)
        own.channel.shutdown(socket.SHUT_WR)
        own.has_shut = True
    elif step.action in ENDINGS:
        _end(step, own, other)
    elif step.action != "nothing":
        _write_to_closed(own, only_once=step.action == "one last word")


def _end(step, own, other):
    own.is_reading = other.is_reading = True
    for reader, writer in ((own, other), (other, own)):
        _turn_until(lambda r=reader, w=writer: _has_all(r, w), own, other)
    if step.action.startswith("write"):
        own.write(step.size)
    if step.action == "close with bytes unread":
        other.write(step.size)
        assert select.select([own.channel], [], [], PATIENCE)[0]
    own.close(with_reset=step.action.endswith("reset"))
    _turn_until(lambda: other.ending, other)


def _has_all(reader, writer):
    assert reader.ending != "reset", "it was reset before its time"
    return reader.received == writer.sent and bool(reader.ending) == writer.has_shut


def _write_to_closed(end, only_once):
    """Whether the first write fails depends on timing, but one must before long."""
    deadline = time.monotonic() + PATIENCE
    try:
        end.channel.send(b"goodbye")
        while not only_once and time.monotonic() < deadline:
            time.sleep(0.005)
            end.channel.send(b"goodbye")
    except ConnectionError:
        end.last_words = "" if only_once else "refused"


def _turn_until(condition, *ends):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it hangs"
        time.sleep(0.001)
        for end in ends:
            end.turn()
