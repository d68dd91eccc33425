"""The kernel and `Hasher` agree on every flow's bin."""

import ipaddress
import re
import socket
import struct
from collections import Counter

import numpy as np
import pytest

from flowsplit.compare.comparison import compare
from flowsplit.core.hashes import FIELDS, Hasher
from flowsplit.core.keys import TCP, UDP, make_key
from flowsplit.linux.netlink import NETFILTER, Netlink
from flowsplit.linux.nftread import NftTable
from flowsplit.live.config.model import read_config
from flowsplit.live.config.plan import make_plan
from flowsplit.live.observe.counters import read_bins
from tests.live.rig import wait_for

WATCH = "tests.live.policies:Watch"
OTHERS = (47, 50, 132)  # GRE, ESP, and SCTP, which has ports but is hashed without them


def packet(source, destination, protocol, ports, size, fragment=None):
    """`fragment` is an offset in units of 8 bytes; more fragments follow offset 0."""
    body = struct.pack("!HHH6xB", *ports, size, 0x50).ljust(size, b"\0")
    addresses = source.packed + destination.packed
    if source.version == 4:
        flags = 0 if fragment is None else fragment or 0x2000
        return struct.pack("!BxHHHBBxx", 0x45, 20 + size, 1, flags, 9, protocol) + addresses + body
    if fragment is not None:
        body, protocol = struct.pack("!BxHI", protocol, fragment << 3 or 1, 1) + body, 44
    return struct.pack("!IHBB", 6 << 28, len(body), protocol, 9) + addresses + body


def random_flows(count):
    """Each flow's key and its one packet, between addresses that the provider has no route to."""
    rng = np.random.default_rng(0)
    for number in range(count):
        base = ipaddress.ip_address("198.18.0.0" if number % 2 else "2001:db8:8000::")
        span = 17 if base.version == 4 else 62
        source, destination = (base + int(rng.integers(1 << span)) for _ in range(2))
        protocol = int(rng.choice((TCP, UDP, TCP, UDP, *OTHERS)))
        ports, fragment = rng.integers(1, 65536, 2).tolist(), rng.choice((None, None, None, 0, 9))
        key = make_key(str(source), str(destination), *ports, protocol)
        if fragment is not None:
            key["sport"] = key["dport"] = key["ported"] = 0
        size = 8 * int(rng.integers(4, 100))
        yield key, destination, packet(source, destination, protocol, ports, size, fragment)


def test_every_flow_lands_in_its_predicted_bin_and_replay_agrees(make_rig, tmp_path):
    rig = make_rig("routed", paths=3)
    rig.provider.ip("route add blackhole default", "route add blackhole ::/0")
    raw = {v: rig.socket(rig.client, v, socket.SOCK_RAW, socket.IPPROTO_RAW) for v in (4, 6)}
    flows = list(random_flows(400))
    keys = np.concatenate([key for key, _, _ in flows])
    capture = tmp_path / "flows.pcap"
    records = (struct.pack("<4I", 0, 0, len(data), len(data)) + data for _, _, data in flows)
    capture.write_bytes(
        struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101) + b"".join(records)
    )
    each = {path: {"weight": path} for path in rig.paths}
    rig.start(policy=WATCH, each=each)
    rig.connections(1)  # so that no packet has to wait for a neighbour's address

    for fields, seed, bins in zip(FIELDS, (0, 2**32 - 1, 7, 8), (1024, 1000, 37, 256), strict=True):
        rig.reload(policy=WATCH, fields=fields, seed=seed, bins=bins, each=each, local=False)
        expected = Counter()
        predicted = Hasher(fields=fields, seed=seed).bins(keys, bins).tolist()
        for bin_, (_, destination, data) in zip(predicted, flows, strict=True):
            raw[destination.version].sendto(data, (str(destination), 0))
            expected[bin_] += len(data)
        wait_for(lambda: sum(rig.bin_bytes("sent").values()) >= expected.total())  # noqa: B023
        assert rig.bin_bytes("sent") == expected

        with rig.router.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETFILTER) as channel:
            plan = make_plan(read_config(rig.router.path(rig.config)), {}, 0)
            table = NftTable(Netlink.over(channel), plan.table)
            ours = read_bins(table, plan, table.counters())["sent"]
        assert ours.bin_bytes.tolist() == [expected[bin_] for bin_ in range(bins)]
        assert ours.bin_packets.tolist() == np.bincount(predicted, minlength=bins).tolist()

        counters = rig.router.run("nft", "list counters table inet flowsplit")
        carried = np.array(re.findall(r"sent_\d \{\s+packets \d+ bytes (\d+)", counters), float)
        assert ours.path_bytes.tolist() == carried.tolist()
        replayed = compare(
            capture, paths="1,2,3", policies=["table"], bins=bins, seed=seed, fields=fields
        )
        assert replayed.policies[0].shares == pytest.approx(carried / carried.sum())


def test_behind_nat_replies_count_in_their_connections_bin(make_rig):
    rig = make_rig("nat")
    rig.start(policy=WATCH, balance="tighter", bins=4096, seed=99)
    expected = set()
    for version in (4, 6):
        for _ in range(10):
            connection = rig.connect(version)
            assert connection.works()
            route = rig.status(flow=connection.flow).flow
            assert route.path == f"wan{connection.path}"
            expected.add(route.bin)
    assert rig.bin_bytes("sent").keys() == rig.bin_bytes("received").keys() == expected
