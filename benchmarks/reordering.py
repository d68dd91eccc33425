"""What reordering costs one download: the kernel's TCP in the lab, beside the simulator's.

Two paths of 10 Mbit/s have unequal delays. The download is either dealt over them packet by
packet, or moved from one to the other four times a second. It needs what `flowsplit lab` needs.
"""

import socket
import struct
import threading
import time
from contextlib import suppress

import numpy as np
from measure import SMALL, show

from flowsplit.inputs.lines import Line
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.shaping import Shaper
from flowsplit.lab.site import CLIENT, LAN, SERVER, LabSite, uplink_address
from flowsplit.packetsim.model import PathModel, make_transfers
from flowsplit.packetsim.run import run_flows
from flowsplit.policies.base import Policy

WARMUP, SECONDS = (0.5, 1.5) if SMALL else (4, 16)
RATE, QUEUE, NEAR, MOVE_EVERY = 10e6, 0.05, 0.01, 0.25
CASES = [(False, 0.01), (False, 0.015), (False, 0.04), (True, 0.015), (True, 0.04)]
SEGMENT, FRAME = 1448, 1514  # bytes, with TCP's timestamps and with Ethernet's header
TOTAL_RETRANSMITS, DATA_SEGMENTS_SENT = 100, 156  # offsets in Linux's struct tcp_info


class Swing(Policy):
    def decide(self, view):
        return [(0, 1 - view.table[0])]


def simulated(tcp, moving, far):
    """Goodput after the warm-up, and the part of the data packets that were sent again."""
    rate = RATE * (SEGMENT + 40) / FRAME
    links = [PathModel(rate, delay, round(RATE * QUEUE / 8 / FRAME)) for delay in (NEAR, far)]
    runs = [
        run_flows(
            make_transfers(0, np.inf, bins=0),
            links,
            Swing if moving else "packet",
            tcp=f"{tcp}:segment={SEGMENT}",
            duration=SECONDS,
            warmup=WARMUP,
            bins=2,
            interval=MOVE_EVERY,
            seed=seed,
        )
        for seed in range(5)
    ]
    again = [1 - run.flows.delivered[0] / SEGMENT / run.data_packets for run in runs]
    return np.mean([run.flows.goodput[0] for run in runs]), np.mean(again)


def mark(site, expression):
    """The provider sends a packet for the client over path 1 if its mark is 0, else over 2."""
    rule = f"ip daddr {CLIENT[4]} meta mark set {expression}"
    chain = f"chain in {{ type filter hook prerouting priority -150; {rule}; }};"
    site.provider.run(
        "nft", f"add table ip deal; delete table ip deal; table ip deal {{ {chain} }}"
    )


def measured(moving, far):
    with Sandbox() as sandbox:
        site = LabSite(sandbox, 2, routed=True, delays=(NEAR, far))
        site.send_single_packets()
        Shaper(site, [Line(RATE, RATE)] * 2, QUEUE)
        second = f"route add {LAN[4]} via {uplink_address(2, 4)} table 2"
        site.provider.ip(second, "rule add fwmark 1 table 2")
        listener = site.server.socket(socket.AF_INET, socket.SOCK_STREAM)
        client = site.client.socket(socket.AF_INET, socket.SOCK_STREAM)
        with listener, client:
            listener.bind((SERVER[4], 80))
            listener.listen()
            client.settimeout(10)
            client.connect((SERVER[4], 80))
            with listener.accept()[0] as server:
                server.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
                mark(site, "0" if moving else "numgen inc mod 2")
                return download(site, server, client, moving)


def download(site, server, client, moving):
    received = [0]

    def send():
        with suppress(OSError):
            while True:
                server.sendall(bytes(1 << 16))

    def receive():
        with suppress(OSError):
            while data := client.recv(1 << 20):
                received[0] += len(data)

    threads = [threading.Thread(target=work) for work in (send, receive)]
    for thread in threads:
        thread.start()
    start, totals = time.monotonic(), {}
    for step in range(1, round(SECONDS / MOVE_EVERY) + 1):
        time.sleep(max(start + step * MOVE_EVERY - time.monotonic(), 0))
        totals[step * MOVE_EVERY] = received[0]
        if moving:
            mark(site, step % 2)
    info = server.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256)
    for end in (server, client):
        end.shutdown(socket.SHUT_RDWR)
    for thread in threads:
        thread.join()
    again, sent = (
        struct.unpack_from("I", info, at)[0] for at in (TOTAL_RETRANSMITS, DATA_SEGMENTS_SENT)
    )
    return 8 * (totals[SECONDS] - totals[WARMUP]) / (SECONDS - WARMUP), again / sent


if __name__ == "__main__":
    for moving, far in CASES[2:4] if SMALL else CASES:
        how = "moved every 250 ms" if moving else "packet by packet"
        kernel, again = measured(moving, far)
        name = f"{how}, {NEAR * 1e3:g} and {far * 1e3:g} ms: the kernel"
        show(name, f"{kernel / 1e6:5.2f} Mbit/s, {again:5.1%} sent again")
        for tcp in ("linux", "cubic"):
            ours, again = simulated(tcp, moving, far)
            figures = f"{ours / 1e6:5.2f} Mbit/s, {again:5.1%} sent again"
            show(f"  --tcp {tcp}", f"{figures}; {ours / kernel:.2f} of the kernel's goodput")
