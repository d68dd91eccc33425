"""`shape = true` on the real kernel. Its rule is tested in decide/test_shaping.py."""

import json
import re
import signal
import socket
import struct
from collections import Counter

import pytest

from flowsplit.lab.site import SERVER, gateway
from flowsplit.linux.qdiscs import ACKNOWLEDGEMENTS, FIRST, HOSTS
from tests.live.rig import transfer, wait_for

DEVICES = ("fsin1", "fsout1")
SHAPED = {1: {"shape": True, "capacity": "4M", "upload": "2M"}}


def tc(node, command):
    return node.run("tc", *command.split())


def shaper(rig):
    return rig.state().paths[0].shaper


def queued(rig):
    """Packets that our two queues have sent: in, and out."""
    shown = json.loads(rig.router.run("tc", "-j", "-s", "qdisc"))
    roots = {queue["dev"]: queue["packets"] for queue in shown if queue.get("root")}
    return roots["fsin1"], roots["fsout1"]


def is_shaped(rig, flow):
    before = queued(rig)
    assert flow.works()
    return all(after > earlier for after, earlier in zip(queued(rig), before, strict=True))


def everything(rig):
    return rig.snapshot() + rig.router.run("tc", "qdisc") + rig.router.run("ip", "-brief", "link")


def test_the_rates_find_a_line_that_is_slower_than_stated(make_rig):
    rig = make_rig("nat", paths=1)
    for device, rate in (("line1", "4mbit"), ("core", "2mbit")):
        tc(rig.provider, f"qdisc add dev {device} root tbf rate {rate} burst 3028 latency 600ms")
    rig.send_single_packets()
    stated = {"shape": True, "capacity": "12M", "upload": "6M", "probe": SERVER[4]}
    rig.start(each={1: stated}, metrics_port=9464, health={"down_after": 5})
    wait_for(lambda: shaper(rig))
    with rig.flowing(rig.connections(1)), rig.flowing(rig.connections(1), upload=True):
        wait_for(lambda: 3e6 < shaper(rig).download < 4e6)
        wait_for(lambda: 1.5e6 < shaper(rig).upload < 2e6)
        wait_for(lambda: 3e6 < rig.state().paths[0].capacity < 4.4e6)
    assert "delay under load" in rig.flowsplit("status").stdout
    assert 'flowsplit_shaper_upload_bytes_per_second{path="wan1"}' in rig.get("/metrics")[1]
    assert json.loads(rig.get("/page.json")[1])["paths"][0]["shaper"]["loaded_delay"] > 0


def test_no_ending_of_the_daemon_leaves_a_line_throttled(make_rig):
    rig = make_rig("nat", paths=1)
    rig.configure(each=SHAPED)
    rig.router.run("mkdir", "/run/flowsplit")
    before = everything(rig)
    rig.start(each=SHAPED)
    flows = rig.connections(1)
    wait_for(lambda: all(is_shaped(rig, flow) for flow in flows))

    rig.daemon.send_signal(signal.SIGSTOP)
    wait_for(lambda: not any(is_shaped(rig, flow) for flow in flows))
    rig.daemon.send_signal(signal.SIGCONT)
    wait_for(lambda: is_shaped(rig, flows[0]))

    assert rig.stop() == 0
    assert "fsin1" not in everything(rig)
    rig.start()
    wait_for(lambda: is_shaped(rig, flows[0]))

    rig.stop(signal.SIGKILL)
    assert not is_shaped(rig, flows[0])
    preview = rig.flowsplit("run", rig.config, "--remove", "--dry-run")
    assert "ip link delete fsin1" in preview.stdout
    assert rig.flowsplit("run", rig.config, "--remove").returncode == 0
    assert everything(rig) == before


def test_the_owners_queue_stays_and_ours_is_put_back(make_rig):
    rig = make_rig("nat", paths=1)
    tc(rig.router, "qdisc add dev wan1 root tbf rate 9mbit burst 9k limit 99k")
    rig.configure(each=SHAPED)
    assert "a queue of your own (tbf)" in rig.flowsplit("run", rig.config, "--dry-run").stderr
    rig.start(each=SHAPED)
    wait_for(lambda: "a queue of your own (tbf)" in "".join(rig.state().problems))
    assert "fsin1" not in everything(rig)
    assert "tbf" in everything(rig)

    tc(rig.router, "qdisc add dev wan1 clsact")
    tc(rig.router, "qdisc del dev wan1 root")
    wait_for(lambda: shaper(rig) and not rig.state().problems)
    flow = rig.connect(4)
    for damage in ("ip link del fsin1", "ip link set fsout1 down", "tc qdisc del dev fsin1 root"):
        repairs = rig.state().repairs
        rig.router.run(*damage.split())
        wait_for(lambda repairs=repairs: rig.state().repairs > repairs)
        assert is_shaped(rig, flow)
    rig.router.run("nft", "flush ruleset")
    assert is_shaped(rig, flow)

    rig.reload(each={})
    assert "fsin1" not in everything(rig)
    assert flow.works()


@pytest.fixture
def htb(make_rig):
    """A site that is shaped by HTB, whose classes count what they send."""
    rig = make_rig("nat", paths=1)
    rig.start(each=SHAPED)
    if wait_for(lambda: shaper(rig)).queue == "cake":
        pytest.skip("this reads HTB's classes; the system test reads CAKE's tins")
    return rig


def classes(rig, device):
    """The bytes that each class has sent, by its number."""
    shown = tc(rig.router, f"-s class show dev {device}")
    found = re.findall(r"class htb f57:(\w+) .*\n Sent (\d+)", shown)
    return Counter({0xF57 << 16 | int(number, 16): int(size) for number, size in found})


def test_a_call_goes_first_and_a_flood_does_not(htb):
    for version in (4, 6):
        near, far = (htb.socket(n, version, socket.SOCK_DGRAM) for n in (htb.client, htb.server))
        far.bind(("", port := 5000 + version))
        before = {device: classes(htb, device)[FIRST] for device in DEVICES}
        for _ in range(20):
            near.sendto(bytes(172), (SERVER[version], port))
            far.sendto(*far.recvfrom(200))
            near.recv(200)
        assert all(classes(htb, device)[FIRST] > before[device] + 1720 for device in DEVICES)
        for _ in range(300):
            near.sendto(bytes(1200), (SERVER[version], port))
        wait_for(lambda: "backlog 0b" in tc(htb.router, "-s qdisc show dev fsout1 root"))
        assert classes(htb, "fsout1")[FIRST] < before["fsout1"] + 300 * 1200 / 4


def test_a_swarm_of_light_flows_does_not_go_first(htb):
    for port in range(6000, 6050):
        with htb.client.socket(socket.AF_INET, socket.SOCK_DGRAM) as near:
            for _ in range(10):
                near.sendto(bytes(1200), (SERVER[4], port))
    wait_for(lambda: "backlog 0b" in tc(htb.router, "-s qdisc show dev fsout1 root"))
    assert sum(classes(htb, "fsout1")[host] for host in HOSTS) > 10_000


def test_a_downloads_acknowledgements_do_not_crowd_out_what_goes_first(htb):
    flow = htb.connect(4)
    before = classes(htb, "fsout1")
    transfer(flow.far, flow.near, 200_000)
    grown = classes(htb, "fsout1") - before
    assert grown[ACKNOWLEDGEMENTS] > max(grown[other] for other in (FIRST, *HOSTS))


def tuned_in(rig, version):
    """The two ends of a UDP flow that the client has asked for."""
    near, far = (rig.socket(n, version, socket.SOCK_DGRAM) for n in (rig.client, rig.server))
    far.bind(("", 0))
    near.connect((SERVER[version], far.getsockname()[1]))
    near.send(b"play")
    far.connect(far.recvfrom(4)[1])
    return near, far


def test_a_stream_that_nobody_answers_passes_the_queue_by(htb):
    for version in (4, 6):
        near, far = tuned_in(htb, version)
        before = queued(htb)[0]
        for size in (1200, 4000) * 50:  # whole, and in fragments
            far.send(bytes(size))
            assert len(near.recv(size)) == size
        assert queued(htb)[0] < before + 10


@pytest.mark.parametrize(("reply", "is_queued"), [(40, True), (1200, False)])
def test_only_small_replies_are_acknowledgements(htb, reply, is_queued):
    for version in (4, 6):
        near, far = tuned_in(htb, version)
        before = queued(htb)[0]
        for _ in range(5):
            for _ in range(10):
                near.send(bytes(reply))
            for _ in range(10):
                far.send(far.recv(reply))
            for _ in range(10):
                near.recv(reply)
        assert (queued(htb)[0] > before + 25) == is_queued


def test_a_long_round_trip_gets_a_longer_queue(make_rig):
    rig = make_rig("nat", paths=1, delays=[0.2])
    rig.start(each=SHAPED, health={"down_after": 5})
    if wait_for(lambda: shaper(rig)).queue != "htb+pfifo":
        pytest.skip("this reads the length of a plain queue")

    def seconds():
        queues = json.loads(tc(rig.router, "-j qdisc show dev fsin1"))
        packets = min(queue["options"]["limit"] for queue in queues if queue["kind"] == "pfifo")
        return packets * 8 * 1514 / 4e6

    wait_for(lambda: 0.15 < seconds() < 0.3)


def test_a_macvlans_own_network_is_not_queued(htb):
    htb.provider.ip("address add 10.9.0.1/24 dev line1")
    htb.router.ip("link add name guest link wan1 up type macvlan", "addr add 10.9.0.2/24 dev guest")
    wait_for(lambda: "10.9.0.0/24" in htb.router.run("nft", "list table netdev flowsplit-shaping"))
    before = queued(htb)
    assert htb.connect(4, near=htb.router, far=htb.provider, to="10.9.0.1").works(50_000)
    assert all(after < earlier + 10 for after, earlier in zip(queued(htb), before, strict=True))


def test_what_does_not_cross_the_line_is_not_queued(htb):
    def bulk(device):
        return sum(classes(htb, device)[host] for host in HOSTS)

    assert htb.connect(6, far=htb.provider, to=gateway(1, 6)).works(50_000)
    with htb.provider.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        for vlan, is_queued in ((7, False), (0, True)):
            tag = struct.pack("!HHH", 0x8100, vlan, 0x800)
            for _ in range(10):
                wire.sendto(b"\xff" * 6 + bytes(6) + tag + bytes(1400), ("line1", 0))
            assert htb.connect(4).works(1)  # by which time the frames have come
            wait_for(lambda: "backlog 0b" in tc(htb.router, "-s qdisc show dev fsin1 root"))
            assert (bulk("fsin1") > 10_000) == is_queued
    assert bulk("fsout1") < 10_000


def test_each_host_has_a_class_in_both_directions_in_spite_of_nat(htb):
    def classes_used(flows):
        before = [classes(htb, device) for device in DEVICES]
        assert all(flow.works(10_000) for flow in flows)
        grown = [classes(htb, d) - earlier for d, earlier in zip(DEVICES, before, strict=True)]
        inbound, outbound = ({c for c in HOSTS if sizes[c] > 5000} for sizes in grown)
        assert inbound == outbound
        return inbound

    for version, hosts in htb.add_hosts(3).items():
        used = [classes_used([htb.connect(version, source=h) for _ in range(3)]) for h in hosts]
        assert [len(each) for each in used] == [1, 1, 1]
        assert len(set.union(*used)) > 1
    assert "hosts_1" in htb.router.run("nft", "list ruleset")
