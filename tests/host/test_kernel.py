"""The host's daemon on the real kernel. The tests share one site, and run in this order.

               +-- border 0 --+
inner -- host -+-- border 1 --+-- internet     Both borders run `host` too, and keepalived
        phone -+                               holds the phone's gateway.
"""

import os
import signal
import socket
import struct
import sys
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from flowsplit.core.errors import InputError
from flowsplit.lab.borders.site import HOST_CONFIG, BorderSite
from flowsplit.lab.borders.traffic import Fetcher
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.site import FLOWSPLIT, SERVER
from flowsplit.lab.traffic.driver import Driver
from flowsplit.linux.sitetunnel import TUNNEL, TUNNEL_PORT
from flowsplit.linux.system import find_program
from flowsplit.report.host import page
from flowsplit.service.instance import Instance
from tests.live.rig import PATIENCE, wait_for

GATEWAY = "10.0.0.254"
INNER = "10.9.0.2"
OTHERS = ("203.0.113.1", "203.0.113.2", "203.0.113.3", "172.20.0.1")  # the server's too
VRRP = """
vrrp_instance lan {{
    interface lan
    virtual_router_id 51
    priority {priority}
    advert_int 0.3
    version 3
    virtual_ipaddress {{
        {gateway}/32
    }}
}}
"""


class Scene:
    def __init__(self, sandbox, log, stack):
        self.stack = stack
        self.log = log
        site = self.site = BorderSite(sandbox, [10e6, 10e6], log)
        site.build_lan(1)
        self.host = site.hosts[0].node
        self.phone = site.add_host(GATEWAY).node
        self.inner = site.node(forwards=False)
        self.host.sysctl("ipv4/ip_forward", 1)
        self.host.ip(
            f"link add name inner up type veth peer name lan netns {self.inner.pid}",
            "address add 10.9.0.1/24 dev inner",
        )
        self.inner.ip(
            f"address add {INNER}/24 dev lan", "link set lan up", "route add default via 10.9.0.1"
        )
        for node in (self.host, self.inner, *site.borders):
            node.sysctl("ipv4/conf/all/rp_filter", 1)
        for border in site.borders:
            border.ip("route add 10.9.0.0/24 via 10.0.1.1")
            border.sysctl("ipv4/conf/all/src_valid_mark", 1)
        site.internet.ip(*(f"address add {address}/32 dev lo" for address in OTHERS))
        site.start_borders(0.5, "health = { interval = 0.2, down_after = 30, up_after = 0 }")
        for border in site.borders:
            site.start_host(border, policy="table")
        wait_for(lambda: self.border(self.host) is not None)
        self.before = self.connect(self.host)
        site.start_host(self.host, policy="table")
        site.start_host(self.inner, policy="table", borders=["10.0.0.2"])
        site.await_borders(self.host)

    def socket(self, node, kind=socket.SOCK_STREAM):
        made = self.stack.enter_context(node.socket(socket.AF_INET, kind))
        made.settimeout(PATIENCE)
        return made

    def connect(self, node, to=SERVER[4], mark=0, source="", patience=PATIENCE):
        """Both ends of a new connection."""
        with self.socket(self.site.internet) as listener:
            listener.bind(("", 0))
            listener.listen()
            near = self.socket(node)
            near.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
            near.bind((source, 0))
            near.settimeout(patience)
            near.connect((to, listener.getsockname()[1]))
            far = self.stack.enter_context(listener.accept()[0])
        near.settimeout(PATIENCE)
        far.settimeout(PATIENCE)
        return near, far

    def border(self, node, **how):
        """The one that a new connection takes; None if it fails."""
        try:
            return line_of(self.connect(node, patience=0.3, **how)[1].getpeername())
        except OSError:
            return None

    def move(self, border, node=None, address=None):
        """Give a border to the host, or to an address behind a node, once that can be done."""
        host = self.site.hosts[0]
        if address:
            host = host._replace(node=None, address=address, chooser=node)

        def moved():
            with suppress(InputError):
                self.site.move(host, border)
                return True

        wait_for(moved)

    def takes(self, node, border):
        wait_for(lambda: self.border(node) == border)


def line_of(peer):
    return int(peer[0].split(".")[2]) - 1


def carries(connection):
    """Whether full-sized packets pass both ways."""
    for sender, receiver in (connection, connection[::-1]):
        sender.sendall(bytes(5000))
        left = 5000
        while left and (data := receiver.recv(left)):
            left -= len(data)
        if left:
            return False
    return True


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    unable = pytest.fail if os.environ.get("CI") else pytest.skip
    if sys.platform != "linux":
        unable("this needs Linux")
    path = tmp_path_factory.mktemp("host") / "daemons.log"
    with ExitStack() as stack:
        sandbox = stack.enter_context(Sandbox())
        try:
            sandbox.node().run("nft", "add table inet trial")
        except InputError as error:
            unable(str(error))
        stack.callback(lambda: print(path.read_text()))
        yield Scene(sandbox, stack.enter_context(path.open("ab")), stack)
    assert "Traceback" not in path.read_text()


def test_only_new_connections_move(scene):
    scene.move(0)
    scene.takes(scene.host, 0)
    first = scene.connect(scene.host)
    scene.move(1)
    scene.takes(scene.host, 1)
    second = scene.connect(scene.host)
    scene.move(0)
    assert all(map(carries, (scene.before, first, second)))
    assert "take 10.0.0.1: it was ordered" in page(scene.site.status(scene.host)).conclusion[0]


def test_a_border_announces_its_load_and_that_it_is_drained(scene):
    def second_border():
        return scene.site.status(scene.host).borders[1]

    assert second_border().available == 10e6
    scene.move(1)
    site = SimpleNamespace(internet=scene.site.internet, hosts=scene.site.hosts[:1])
    with closing(Driver()) as driver:
        fetcher = driver.add(Fetcher(driver, site, np.array([2e6]), np.random.default_rng(0)))

        def is_loaded():
            driver.advance()
            driver.wait(0)
            scene.move(1)  # an order has it publish its state
            whole = [fetch for fetch in fetcher.fetches if fetch.end]
            return whole if (second_border().load or 0) > 5e5 else None

        fetch = wait_for(is_loaded)[0]
    assert (fetch.border, fetch.received) == (1, 250_000)
    router = Instance(scene.site.borders[1].path(Path("/run/flowsplit")), "default")
    router.order("drain", path="wan", undo=False)
    wait_for(lambda: second_border().state == "drained")
    assert scene.border(scene.host) == 0
    router.order("drain", path="wan", undo=True)


def test_the_owners_routes_rules_and_marks_come_first(scene):
    host = scene.host
    host.ip(
        f"route add {OTHERS[0]} via 10.0.0.1",
        "route add default via 10.0.0.1 table 52",
        f"rule add to {OTHERS[1]} lookup 52 priority 5270",
    )
    marking = f"type route hook output priority mangle; ip daddr {OTHERS[2]} meta mark set 7;"
    host.run("nft", f"table ip owner {{ chain out {{ {marking} }}; }}")
    scene.move(1)
    scene.takes(host, 1)
    for to in OTHERS:
        assert line_of(scene.connect(host, to)[1].getpeername()) == 0, to
    assert line_of(scene.connect(host, mark=51820)[1].getpeername()) == 0


def test_a_border_is_reached_from_the_lan_at_its_public_address(scene):
    scene.move(1)
    scene.takes(scene.host, 1)
    border = scene.site.borders[0]
    border.ip("address add 198.18.7.1/32 dev wan")
    with scene.socket(border) as listener:
        listener.bind(("198.18.7.1", 0))
        listener.listen()
        wait_for(lambda: "198.18.7.1" in scene.host.run("nft", "list table ip flowsplit_host"))
        scene.socket(scene.host).connect(listener.getsockname())
        with listener.accept()[0] as far:
            assert far.getpeername()[0] == "10.0.1.1"
    border.ip("address delete 198.18.7.1/32 dev wan")


def test_a_vpn_that_takes_the_default_route_is_not_bypassed(scene):
    host = scene.host
    host.ip("tuntap add vpn mode tun", "address add 10.8.0.2/24 dev vpn", "link set vpn up")
    host.ip("route add default via 10.0.0.1 metric 9", "route replace default dev vpn")
    wait_for(lambda: scene.site.status(host).choice is None)
    assert scene.border(host) is None
    host.ip("link delete vpn")
    scene.move(0)
    scene.takes(host, 0)


def test_a_container_is_steered_and_masqueraded(scene):
    nat = "type nat hook postrouting priority srcnat; ip saddr 10.9.0.3 masquerade;"
    scene.host.run("nft", f"table ip docker {{ chain out {{ {nat} }}; }}")
    scene.inner.ip("address add 10.9.0.3/24 dev lan")
    for border in (1, 0):
        scene.move(border, scene.host, "10.9.0.3")
        # The mark takes it past the inner node's own daemon.
        connection = scene.connect(scene.inner, mark=1, source="10.9.0.3")
        assert line_of(connection[1].getpeername()) == border
        assert carries(connection)


def test_a_far_border_is_reached_by_a_tunnel_that_admits_only_the_sites_hosts(scene):
    wait_for(lambda: scene.site.status(scene.inner).choice == "10.0.0.2")
    scene.move(0, scene.host, INNER)
    scene.takes(scene.inner, 1)
    assert carries(scene.connect(scene.inner))

    border = scene.site.borders[1]
    receiver = scene.socket(border, socket.SOCK_DGRAM)
    receiver.bind(("", 9))
    for node, text in ((scene.phone, b"stranger"), (scene.inner, b"admitted")):
        packet = struct.pack("!BxH4xBB2x", 0x45, 36, 64, socket.IPPROTO_UDP)
        packet += socket.inet_aton(INNER) + socket.inet_aton("10.0.0.2")
        checksum = 0xFFFF - sum(struct.unpack("!10H", packet)) % 0xFFFF
        packet = packet[:10] + checksum.to_bytes(2) + packet[12:]
        datagram = bytes([0x0C, 0, 0, 1, 0, 0, 0, 0]) + packet + struct.pack("!HHH2x", 9, 9, 16)
        scene.socket(node, socket.SOCK_DGRAM).sendto(datagram + text, ("10.0.0.2", TUNNEL_PORT))
    assert receiver.recv(100) == b"admitted"
    assert border.interface_bytes()[TUNNEL][0]


@contextmanager
def dropping(node, hook, match):
    chain = f"type filter hook {hook} priority filter; {match} drop;"
    node.run("nft", f"table ip closed {{ chain c {{ {chain} }}; }}")
    yield
    node.run("nft", "delete table ip closed")


def test_a_border_that_gives_no_answer_is_bypassed_by_the_same_connection(scene):
    scene.move(1)
    scene.takes(scene.host, 1)
    with dropping(scene.site.borders[1], "forward", "ip saddr 10.0.1.1"):
        slow = scene.connect(scene.host)
        assert line_of(slow[1].getpeername()) == scene.border(scene.host) == 0
        assert carries(slow)
        wait_for(lambda: "no answer by 10.0.0.2" in str(scene.site.status(scene.host).warnings))
    scene.site.start_host(scene.host, policy="table", seed=1)
    scene.takes(scene.host, 1)


def test_a_lone_datagram_that_needs_no_answer_starts_no_bypass(scene):
    def patient(slot):
        return "10.0.1.1" in scene.host.run("nft", f"list set flowsplit_host patient_{slot}")

    scene.move(1)
    scene.takes(scene.host, 1)
    with dropping(scene.site.borders[1], "forward", "udp dport 514"):
        scene.socket(scene.host, socket.SOCK_DGRAM).sendto(b"a log line", (SERVER[4], 514))
        wait_for(lambda: not any(patient(slot) for slot in (1, 2)))
    assert line_of(scene.connect(scene.host)[1].getpeername()) == 1


def test_connections_keep_their_border_whatever_others_do_to_conntrack(scene, tool):
    tool("conntrack")
    host = scene.host
    scene.move(1)
    scene.takes(host, 1)
    scene.move(1, host, "10.9.0.3")
    connections = [scene.connect(host), scene.connect(scene.inner, mark=1, source="10.9.0.3")]
    scene.move(0)
    host.run("conntrack", "--flush")
    assert all(map(carries, connections))
    scene.move(1)
    scene.takes(host, 1)
    wiping = "type route hook output priority mangle; ct state established ct mark set 1;"
    host.run("nft", f"table ip wiping {{ chain out {{ {wiping} }}; }}")
    assert carries(scene.connect(host))
    line_of_call = calling(scene, host)
    assert [wait_for(line_of_call) for _ in range(3)] == [1, 1, 1]
    host.run("nft", "delete table ip wiping")


def test_a_firewalls_reload_and_a_new_lease_break_nothing(scene):
    host = scene.host
    scene.move(1)
    scene.takes(host, 1)
    connection = scene.connect(host)
    host.run("nft", "flush ruleset")
    assert carries(connection)
    host.ip(
        "address flush dev lan", "address add 10.0.1.1/16 dev lan", "route add default via 10.0.0.1"
    )
    scene.move(1)
    scene.takes(host, 1)
    assert carries(connection)


def test_a_frozen_or_restarted_daemon_keeps_open_connections_and_steers_no_new_one(scene):
    connection = scene.connect(scene.host)
    assert line_of(connection[1].getpeername()) == 1
    daemon = scene.site.daemons[scene.host, "host"]
    daemon.send_signal(signal.SIGSTOP)
    scene.takes(scene.host, 0)
    assert carries(connection)
    daemon.kill()
    daemon.wait()
    scene.site.start_host(scene.host, policy="table")
    scene.site.await_borders(scene.host)
    assert carries(connection)


def calling(scene, node):
    """A function that sends on one UDP flow, and gives the line that it came by."""
    server = scene.socket(scene.site.internet, socket.SOCK_DGRAM)
    server.bind((SERVER[4], 0))
    server.settimeout(0.2)
    call = scene.socket(node, socket.SOCK_DGRAM)
    call.connect(server.getsockname())

    def line_of_call():
        with suppress(OSError):
            call.send(b"hello")
            peer = server.recvfrom(100)[1]
            server.sendto(b"hello", peer)
            return line_of(peer)

    return line_of_call


def test_a_dead_line_is_left_even_by_a_call_that_was_on_it(scene):
    scene.move(1)
    scene.takes(scene.host, 1)
    line_of_call = calling(scene, scene.host)
    wait_for(lambda: line_of_call() == 1)
    scene.site.internet.ip("link set line2 down")
    scene.takes(scene.host, 0)
    wait_for(lambda: line_of_call() == 0)
    assert carries(scene.before)
    scene.site.internet.ip("link set line2 up")


def test_removal_leaves_nothing(scene):
    daemon = scene.site.daemons[scene.inner, "host"]
    daemon.terminate()
    assert daemon.wait() == 0
    scene.inner.run(*FLOWSPLIT, "host", str(HOST_CONFIG), "--remove")
    assert scene.inner.run("nft", "list ruleset") == ""
    assert "179" not in scene.inner.run("ip", "-N", "rule")
    assert "proto 179" not in scene.inner.run("ip", "-N", "route", "show", "table", "all")
    assert TUNNEL not in scene.inner.interface_bytes()


def test_two_borders_share_a_lan_of_phones_and_the_gateway_may_die(scene):
    if not (keepalived := find_program("keepalived")):
        pytest.skip("this needs keepalived")
    master, backup = scene.site.borders
    for border, priority in ((master, 255), (backup, 100)):
        config = Path("/run/keepalived.conf")
        border.path(config).write_text(VRRP.format(priority=priority, gateway=GATEWAY))
        border.start(keepalived, "-nlP", "-f", str(config), output=scene.log)
    address = scene.site.hosts[1].address
    wait_for(lambda: GATEWAY in master.run("ip", "address"))
    scene.move(0, backup, address)  # which must not send back what the master has sent it
    scene.move(1, master, address)
    scene.takes(scene.phone, 1)
    by_backup = scene.connect(scene.phone)
    scene.move(0, master, address)
    scene.takes(scene.phone, 0)
    assert carries(by_backup)
    master.run("nft", "flush ruleset")
    assert carries(by_backup)
    wait_for(lambda: "flowsplit_host\n" in master.run("nft", "list tables"))
    assert carries(by_backup)
    master.sysctl("ipv4/conf/all/rp_filter", 2)  # for answers that come by the other border
    nat = f"type nat hook postrouting priority srcnat; ip daddr {OTHERS[0]} masquerade;"
    master.run("nft", f"table ip owner {{ chain out {{ {nat} }}; }}")
    scene.move(1, master, address)
    assert carries(scene.connect(scene.phone, OTHERS[0]))
    with dropping(master, "forward", "iifname lan oifname lan"):
        assert carries(by_master := scene.connect(scene.phone))
        assert line_of(by_master[1].getpeername()) == 0
    assert "redirected" not in scene.phone.run("ip", "route", "get", SERVER[4])

    scene.move(0, master, address)
    line_of_call = calling(scene, scene.phone)
    wait_for(lambda: line_of_call() == 0)
    scene.site.internet.ip("link set line1 down")
    wait_for(lambda: line_of_call() == 1)

    master.ip("link set lan down")
    scene.takes(scene.phone, 1)
    assert carries(by_backup)
    scene.takes(scene.host, 1)
