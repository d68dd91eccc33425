"""Starting, stopping, reloading and removing, on a router that has rules of its own."""

import re
import signal
import socket
from pathlib import Path

from flowsplit.lab.site import gateway, uplink_address
from tests.live.rig import wait_for

ROTATE = "tests.live.policies:Rotate"
UNPRIVILEGED = ("setpriv", "--bounding-set=-all", "--inh-caps=-all")

# The marks and rules of Tailscale, mwan3 and wg-quick.
NEIGHBOURS = """table inet neighbours {
  chain c { type filter hook forward priority 0;
    meta mark set meta mark & 0xff00ffff | 0x40000
    ct mark set ct mark & 0xffffc0ff | 0x100
    meta mark 0xca6c accept
  }
}"""
THEIR_RULES = (
    "rule add priority 2001 fwmark 0x100/0x3f00 lookup 1",
    "rule add priority 5210 fwmark 0x80000/0xff0000 lookup main",
    "rule add priority 5270 lookup 52",
    "rule add priority 32765 not fwmark 0xca6c lookup 51820",
)


def test_kill_restart_and_remove(make_rig):
    rig = make_rig("nat")
    rig.router.run("nft", "-f", "-", text=NEIGHBOURS)
    rig.router.ip(*THEIR_RULES)
    rig.configure(policy=ROTATE, seed=None)
    pristine = rig.snapshot()
    rig.start(policy="tests.live.policies:Scramble", seed=None)
    assert "ip rule 32765 comes after ours" in rig.log()
    wait_for(lambda: rig.state().moved > 100)
    flows = rig.connections(8)
    assert {rig.tracked()[flow.port] for flow in flows} == {0x1000100, 0x2000100}

    second = rig.flowsplit("run", rig.config)
    assert second.returncode == 2
    assert f"already running, as process {rig.daemon.pid}" in second.stderr

    rig.stop(signal.SIGKILL)
    table, seed = rig.kernel_table(), rig.state().seed
    assert not rig.status().running
    assert all(flow.works() for flow in flows)
    assert {flow.path for flow in rig.connections(12)} == {1, 2}

    rig.start(policy="table", seed=None)
    assert (rig.kernel_table(), rig.state().seed, rig.state().moved) == (table, seed, 0)
    assert rig.status().running
    assert all(flow.works() for flow in flows)
    assert rig.stop() == 0
    assert rig.kernel_table() == table

    assert rig.flowsplit("run", rig.config, "--remove").returncode == 0
    assert rig.snapshot() == pristine
    tracked = rig.tracked()
    assert set(tracked.values()) == {0x100}
    assert [flow.port in tracked for flow in flows] == [flow.path == 1 for flow in flows]


def test_a_path_that_died_while_the_daemon_was_away_is_released(make_rig):
    rig = make_rig("nat")
    rig.start(policy="table")
    home, flows = rig.kernel_table(), rig.connections(8)
    rig.stop(signal.SIGKILL)
    rig.provider.sysctl("ipv6/conf/all/keep_addr_on_down", 1)
    rig.provider.ip("link set line2 down")
    rig.start()
    rig.wait_states("up", "down")
    assert [flow.port in rig.tracked() for flow in flows] == [flow.path == 1 for flow in flows]
    rig.provider.ip("link set line2 up")
    wait_for(lambda: rig.kernel_table() == home)


def test_reloading_and_repairs(make_rig):
    rig = make_rig("nat", paths=3)
    rig.start(policy="table", paths=[1, 2], bins=60)
    flows, before = rig.connections(8), rig.kernel_table()
    assert re.search(r"wan2: IPv4 via 100.64.2.1 \w+.*, IPv6 via 2001:db8:2::1 \w+", rig.log())

    rig.reload(
        policy="table", bins=60, paths=[3, 2, 1], metrics_port=9464, each={1: {"name": "renamed"}}
    )
    after = rig.kernel_table()
    assert [after.count(slot) for slot in (1, 2, 3)] == [20, 20, 20]
    assert all(now in (then, 3) for then, now in zip(before, after, strict=True))
    assert all(flow.works() for flow in flows)
    scraper = rig.socket(rig.router, 4)
    scraper.connect(("127.0.0.1", 9464))
    scraper.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
    assert b'flowsplit_path_bins{path="wan3"} 20\n' in scraper.makefile("rb").read()
    assert rig.socket(rig.client, 4).connect_ex(("192.168.1.1", 9464))

    installed = rig.snapshot()
    for mistake, complaint in (
        ({"policy": "stedy"}, "Did you mean steady?"),
        ({"bins": 0}, "bins is 0"),
        ({"kernel": {"priority": 9}}, "cannot change while installed"),
        ({"paths": [1, 2], "each": {2: {"gateway": ["100.64.2.7", "2001:db8:2::2"]}}}, "failed"),
    ):
        said = rig.reload(refused=True, **mistake)
        assert "the old config still runs" in said
        assert complaint in said
        assert rig.snapshot() == installed

    for damage in (
        ("nft", "flush ruleset"),
        ("nft", "flush chain inet flowsplit prerouting"),
        ("nft", "delete element inet flowsplit path { 7 }"),
        ("ip", "-6", "rule", "delete", "priority", "20000"),
        ("ip", "route", "flush", "table", "7101"),
    ):
        repairs = rig.state().repairs
        rig.router.run(*damage)
        wait_for(lambda: rig.state().repairs > repairs)  # noqa: B023
        assert sorted(rig.snapshot().split()) == sorted(installed.split())
        assert all(flow.works() for flow in flows)
    repairs = rig.state().repairs
    rig.router.run("nft", "add table inet unrelated")

    rig.reload(policy="table", bins=60, paths=[2, 3])
    assert rig.state().repairs == repairs
    assert set(rig.kernel_table()) == {2, 3}
    assert "7100" not in rig.snapshot()
    assert all(flow.works() for flow in flows if flow.path == 2)


def test_a_failed_start_leaves_nothing_behind(make_rig):
    rig = make_rig("nat")
    rig.configure(policy="table", each={2: {"gateway": [gateway(2, 4), uplink_address(2, 6)]}})
    pristine = rig.snapshot()
    failed = rig.flowsplit("run", rig.config)
    assert failed.returncode == 2
    assert "route replace default via 2001:db8:2::2" in failed.stderr
    assert rig.snapshot() == pristine

    rig.configure(policy="tests.live.policies:CannotFailOver")
    assert "out of ideas" in rig.flowsplit("run", rig.config).stderr
    assert rig.snapshot() == pristine


def test_a_start_before_any_path_is_up_says_so(make_rig):
    rig = make_rig("nat", paths=1)
    rig.router.ip("link set wan1 down")
    rig.router.sysctl("ipv4/ip_forward", 0)
    rig.start(policy="table")
    assert "warning: IPv4 forwarding is off" in rig.log()
    assert "every path is down" in rig.log()


def test_preflight_names_every_obstacle(make_rig):
    rig = make_rig("nat")
    rig.configure(policy="table")
    assert "lacks CAP_NET_ADMIN and CAP_NET_RAW" in (
        rig.flowsplit("run", rig.config, prefix=UNPRIVILEGED).stderr
    )
    for setting in ("ipv4/ip_forward", "ipv6/conf/all/forwarding"):
        rig.router.sysctl(setting, 0)
    rig.router.sysctl("ipv4/conf/wan2/rp_filter", 1)
    rig.router.ip(
        "rule add priority 20001 lookup 9",
        "rule add priority 7 fwmark 0x1000000 lookup 9",
        "route add 10.0.0.0/8 dev lan table 7101",
    )
    chain = "chain c { ct mark set ct mark | 0x20000000; }"
    rig.router.run("nft", f"table ip qos {{ {chain}; }}; table inet flowsplit {{ }}")
    pristine = rig.snapshot()
    refused = rig.flowsplit("run", rig.config)
    assert refused.returncode == 2
    for obstacle in (
        "net.ipv4.ip_forward=1",
        "net.ipv6.conf.all.forwarding=1",
        "arrive on wan2. Run `echo net.ipv4.conf.all.src_valid_mark=1",
        "ip rule 20001 is taken",
        "ip rule 7 uses mark bits",
        "routing table 7101 is in use",
        "table ip qos uses mark bits",
        "table inet flowsplit is someone else's",
    ):
        assert obstacle in refused.stderr
    assert rig.snapshot() == pristine

    rig.router.sysctl("ipv4/ip_forward", 1)
    rig.router.sysctl("ipv4/conf/wan2/rp_filter", 2)
    numbers = {"mark_mask": 0x30, "priority": 100, "last_priority": 50000, "first_table": 900}
    rig.configure(policy="table", name="other", kernel=numbers)
    rig.router.run("nft", "add rule ip qos c meta mark set ct mark")
    rig.launch()
    wait_for(lambda: "installed 64 bins" in rig.log())
    assert "table ip qos overwrites every packet's mark" in rig.log()
    assert {rig.connect(4).path for _ in range(12)} == {1, 2}


def test_a_dry_run_needs_no_privilege_and_prints_exactly_what_is_installed(make_rig):
    rig = make_rig("nat")
    settings = {"policy": "tests.live.policies:Watch", "sticky": 60, "seed": None}
    rig.configure(**settings)
    pristine = rig.snapshot()
    printed = rig.flowsplit("run", rig.config, "--dry-run", prefix=UNPRIVILEGED)
    assert printed.returncode == 0
    assert rig.snapshot() == pristine

    def play(script):
        rig.router.run("sh", "-e", text=f"PATH=$PATH:/usr/sbin:/sbin\n{script}")

    play(printed.stdout)
    by_hand = rig.snapshot()
    play(rig.flowsplit("run", rig.config, "--dry-run", "--remove", prefix=UNPRIVILEGED).stdout)
    assert rig.snapshot() == pristine
    rig.start(**settings)
    assert rig.snapshot().replace("\nflowsplit\n", "\n") == by_hand


def test_the_units_capabilities_are_enough_and_systemd_hears_of_the_start(make_rig):
    unit = Path("examples/flowsplit.service").read_text()
    kept = re.findall(r"CAP_(\w+)", re.search(r"CapabilityBoundingSet=.*", unit)[0])
    confined = ("setpriv", "--bounding-set=-all" + "".join(f",+{name.lower()}" for name in kept))
    rig = make_rig("nat")
    rig.configure(policy="table")
    with rig.router.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0notify")
        systemd.settimeout(240)
        rig.launch("env", "NOTIFY_SOCKET=@notify", *confined)
        assert systemd.recv(64) == b"READY=1"
    rig.wait_states("up", "up")
    flows = [rig.connect(4) for _ in range(12)]
    rig.silence(2)
    rig.wait_states("up", "down")
    assert [flow.port in rig.tracked() for flow in flows] == [flow.path == 1 for flow in flows]


def test_a_large_table_loads_in_a_user_namespace(make_rig):
    rig = make_rig("nat", rootless=True)
    rig.start(policy="tests.live.policies:Watch", bins=8192, interval=1)
    assert len(rig.kernel_table()) == 8192
    rig.silence(1)
    rig.wait_states("down", "up")
    assert set(rig.kernel_table()) == {2}


def test_the_daemon_loads_no_compiler(make_rig):
    rig = make_rig("routed")
    rig.start(policy="steady")
    for connection in rig.connections(2):
        connection.works(100_000)
    wait_for(lambda: rig.state().moved)
    mapped = Path(f"/proc/{rig.daemon.pid}/maps").read_text()
    assert "numpy" in mapped
    assert not [name for name in ("llvmlite", "numba", "scipy", "polars") if f"/{name}/" in mapped]
