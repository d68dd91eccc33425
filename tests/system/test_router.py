"""A router's life on Debian 12, from install to purge, with the commands of docs/router.md.

The tests share one guest, and each goes on from the one before.
"""

import json
import math
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

from flowsplit.lab.relay import LabRelay
from flowsplit.lab.site import SERVER
from tests.live.rig import wait_for
from tests.live.test_neighbours import count_leaks
from tests.relay.bonded import is_relayed
from tests.relay.test_bonding import download
from tests.system.guest import AGENT_CONFIG, BOOTS_A_GUEST, CONFIG, IMAGES, PATIENCE, booted

REFUSED = 7000
STATE = "/run/flowsplit/default.json"
SETTINGS = """metrics_port = 80
metrics_address = "192.168.1.1"
on_change = ["/bin/sh", "-c", "echo $FLOWSPLIT_PATH $FLOWSPLIT_STATE >>/var/lib/flowsplit/told"]
"""
RULE = f'[[rule]]\nport = {REFUSED}\nuse = "wan2"\notherwise = "refuse"\nsticky = "2s"\n'

pytestmark = BOOTS_A_GUEST


@pytest.fixture(scope="module")
def site(tool, tmp_path_factory):
    with booted("bookworm", tool, tmp_path_factory.mktemp("guest")) as site:
        site.leaks = count_leaks(site, f"th dport {REFUSED}")
        yield site


def try_refused(site):
    with site.client.socket(2, 2) as sender, suppress(OSError):
        sender.sendto(b"secret", (SERVER[4], REFUSED))


def wait_for_the_lan(site, path):
    """It must be online within 5 s of this path's lease, and leak nothing meanwhile."""
    wait_for(lambda: try_refused(site) or site.has_leased(path), PATIENCE)
    leased = time.monotonic()
    wait_for(lambda: try_refused(site) or site.call())
    print(f"online {time.monotonic() - leased:.1f} s after the lease")
    assert time.monotonic() - leased < 5


def test_the_package_passes_lintian(tool):
    (package,) = Path(IMAGES, "bookworm", "packages", "new").glob("*.deb")
    subprocess.run([tool("lintian"), "--allow-root", "--fail-on=error", package], check=True)


def test_install(site):
    site.run("test ! -e /etc/protocols && grep -q 'flush ruleset' /etc/nftables.conf")
    site.run("apt-get -qq update; apt-get -qq install --no-install-recommends /srv/new/*.deb")
    site.run("zgrep dry.-run /usr/share/man/man1/flowsplit.1.gz")
    site.draft_config()
    draft = site.run(f"cat {CONFIG}")
    site.run(f"cat >{CONFIG} <<'END'\n{SETTINGS}{draft}{RULE}END")
    assert site.run(f"sudo flowsplit run {CONFIG} --dry-run >/dev/null") == ""

    site.run(f"sudo flowsplit run {CONFIG} --try 2min >/run/trial.log 2>&1 &")
    site.balances()
    site.run(f"sudo flowsplit run {CONFIG} --confirm")
    site.run("until grep confirmed /run/trial.log; do sleep 0.5; done")
    flows = [site.on_path(path, 4) for path in (1, 2)]
    site.run("kill $(cat /run/flowsplit/default.lock)")
    site.run("until grep stopped /run/trial.log; do sleep 0.5; done")
    site.run("sudo systemctl enable --now flowsplit")
    assert all(flow.works() for flow in flows)
    assert site.balances()
    assert site.status()["warnings"] == []
    site.run("nft list chain inet flowsplit forget_resets")
    assert site.socket(site.client, 4).connect_ex(("192.168.1.1", 80)) == 0


def test_failover_resets_a_download_and_runs_the_hook(site):
    download = site.on_path(2, 4)
    site.silence(2)
    with pytest.raises(ConnectionResetError):
        download.near.recv(1)
    assert site.paths_taken() == {1}
    site.unsilence(2)
    site.balances()
    # Others may be among them: an emulator that is kept waiting delays probes as a slow path does.
    told = site.run("cat /var/lib/flowsplit/told").splitlines()
    assert [line for line in told if line.endswith("down")] == ["wan2 down"]
    assert "wan2 up" in told[told.index("wan2 down") :]


def test_a_firewall_restart_breaks_no_download(site):
    flows = [site.on_path(2, 4) for _ in range(15)]
    with site.flowing(flows, rate=100e3):
        for verb in ("reload", "restart"):
            site.run(f"systemctl --no-block {verb} nftables")
            for _ in range(200):
                try_refused(site)
                time.sleep(0.02)
    for flow in flows:
        flow.near.sendall(b"!")
        flow.far.settimeout(60)
        assert flow.far.recv(1) == b"!"
    assert site.balances()
    assert site.leaks() == 0
    assert "put back the nftables table" in site.run("journalctl -u flowsplit")


def test_a_stalled_daemon_is_shown_and_restarted(site):
    flow = site.on_path(2, 4)
    shown = site.run("systemctl kill -s STOP flowsplit; sleep 4; flowsplit status")
    assert "Stalled" in shown
    site.run("until journalctl -u flowsplit | grep 'Watchdog timeout'; do sleep 1; done")
    wait_for(lambda: not site.status()["stale"], PATIENCE)
    assert flow.works()


def is_tunnelled(site):
    return site.status()["relay"]["calls_twice"]


def test_a_download_is_bonded(site):
    relay = LabRelay(site.sandbox, site, site._log)
    for path in site.paths:
        shaping = f"qdisc add dev line{path} root tbf rate 2mbit burst 4k latency 100ms"
        site.provider.run("tc", *shaping.split())
    table = "\n".join(relay.pair())
    relay.start()
    site.run(f"cp {CONFIG} /root/; cat >>{CONFIG} <<'END'\n{table}\nEND")
    site.run(f"chgrp flowsplit {CONFIG}; chmod 640 {CONFIG}; sudo systemctl reload flowsplit")
    flow = wait_for(lambda: is_relayed(flow := site.connect(4)) and flow, PATIENCE)
    shell = wait_for(lambda: is_tunnelled(site) and site.connect(4, port=22), PATIENCE)
    assert site.run("ip -brief link show type wireguard").count("fstun") == 3
    site.run("systemctl restart flowsplit")
    assert shell.works()
    before = site.provider.interface_bytes()
    download(flow, 2_000_000)
    after = site.provider.interface_bytes()
    assert all(after[line][1] - before[line][1] > 500_000 for line in ("line1", "line2"))
    assert site.status()["warnings"] == []
    assert site.run("cat /proc/sys/net/mptcp/stale_loss_cnt") == "1\n"
    site.run(f"cp /root/router.toml {CONFIG}; sudo systemctl reload flowsplit")
    assert site.run("ip mptcp endpoint; cat /proc/sys/net/mptcp/stale_loss_cnt") == "4\n"
    assert "fstun" not in site.run("ip link")
    assert site.balances()


def shaper_of(site, queue):
    """The first path's shaper, once it has this kind of queue. `status` is slow to start."""
    site.run(f"until grep -qF '{queue}' {STATE}; do sleep 0.5; done")
    return json.loads(site.run(f"grep -m1 -o '{{.queue.:[^}}]*}}' {STATE}"))


def test_a_path_is_shaped_by_cake_or_else_by_fq_codel(site):
    modem = "qdisc replace dev line1 root tbf rate 2mbit burst 4k latency 600ms"
    site.provider.run("tc", *modem.split())
    reload = "kill -HUP $(cat /run/flowsplit/default.lock)"
    shape = f"sed -i '/^interface = .wan1/a shape = true' {CONFIG}; {reload}"
    unshape = f"sed -i '/^shape/d' {CONFIG}; {reload}; while ip link show fsin1; do sleep 0.5; done"
    site.run(shape)
    assert shaper_of(site, "cake")["download"] is None
    with site.flowing([site.on_path(1, 4)]):
        wait_for(lambda: (shaper_of(site, "cake")["download"] or math.inf) < 2e6)
    # An inbound flow is queued only once the LAN has sent it a call's worth of packets.
    call = wait_for(lambda: (flow := site.tunnel(4))() == 1 and flow)
    wait_for(lambda: [call() for _ in range(20)].count(1) > 10)
    for device, hosts in (("fsin1", "dual-dsthost"), ("fsout1", "dual-srchost")):
        (cake,) = json.loads(site.run(f"tc -json -stats qdisc show dev {device}"))
        assert (cake["options"]["flowmode"], cake["options"]["nat"]) == (hosts, True)
        _, best_effort, voice = (tin["sent_packets"] for tin in cake["tins"])
        assert best_effort > voice > 0

    site.run(unshape)
    site.run("rmmod sch_cake; echo 'install sch_cake /bin/false' >/etc/modprobe.d/no-cake.conf")
    site.run(shape)
    shaper_of(site, "htb+fq_codel")
    assert site.on_path(1, 4).works()
    for device in ("fsin1", "fsout1"):
        queues = json.loads(site.run(f"tc -json -stats qdisc show dev {device}"))
        assert sum(queue["packets"] for queue in queues if queue["kind"] == "fq_codel") > 0
    site.run(unshape)


def test_a_reboot(site):
    site.reboot()
    for path in site.paths:
        site.set_dhcp(path, serving=True)
    wait_for_the_lan(site, 1)
    assert site.balances()
    assert site.run("systemctl is-system-running --wait") == "running\n"
    assert site.leaks() == 0


def test_a_broken_config_then_a_boot_with_a_cable_out_and_a_late_lease(site):
    site.run(f"sed -i 's/^metrics_port/metrics_prot/' {CONFIG}")
    site.run("sudo systemctl reload flowsplit", status=1)
    assert "Did you mean metrics_port" in site.run("systemctl status --full flowsplit")

    site.reboot()
    site.set_cable("wan2", plugged=False)
    site.set_dhcp(1, serving=False)
    site.run("until systemctl -q is-active flowsplit; do sleep 1; done")
    site.set_dhcp(1, serving=True)
    site.run("networkctl reconfigure wan1")  # rather than wait for DHCP's back-off
    wait_for_the_lan(site, 1)
    assert site.paths_taken() == {1}
    assert "THE LAST CONFIG THAT WORKED" in site.status()["warnings"][0]
    assert "THE LAST CONFIG THAT WORKED" in site.run("journalctl -b -u flowsplit")
    try_refused(site)
    assert site.leaks() == 0
    site.set_cable("wan2", plugged=True)
    assert site.balances()


def test_the_lab_delays_by_netem(site):
    lab = "flowsplit lab --mode nat --paths a=1M,b=1M --line a:delay=100ms --line b:delay=100ms"
    shown = site.run(f"{lab} --policy round-robin --no-baseline --warmup 1 --duration 6 --json")
    (run,) = json.loads(shown[shown.index("{") :])["runs"]
    assert run["call_delay"] > 0.2
    site.run("test -d /sys/module/sch_netem")


def test_the_agent_runs_beside_frr_and_the_balancer(site):
    site.prepare_agent()
    site.run("sudo systemctl enable --now flowsplit-agent")

    site.run(f"sed -i /^watch_only/d {AGENT_CONFIG}; sudo systemctl reload flowsplit-agent")
    status = json.loads(site.run("flowsplit status agent --json 2>/dev/null"))
    assert (status["router"], status["watch_only"]) == ("10.0.0.1", False)
    # The balancer translates and routes packets in transit, so this router is a barrier.
    assert status["warnings"]
    assert all(warning.startswith("no detour may pass") for warning in status["warnings"])

    site.run("systemctl kill -s STOP flowsplit-agent")
    site.run("until journalctl -u flowsplit-agent | grep 'Running DMLB'; do sleep 1; done")
    site.run("until systemctl -q is-active flowsplit-agent; do sleep 1; done")
    site.run(f"echo mistake >>{AGENT_CONFIG}")
    site.run("sudo systemctl reload flowsplit-agent", status=1)
    assert "the last reload failed" in site.run("flowsplit status agent")
    assert site.balances()
    site.run("systemctl stop frr")


def test_a_purge_with_a_broken_config_leaves_nothing(site):
    site.run("apt-get -qq purge flowsplit")
    assert "flowsplit" not in site.run("nft list tables; systemctl list-unit-files")
    assert "177" not in site.run("ip rule; ip route show table all | grep proto | cut -d' ' -f4-")
    left = site.run("find /usr /var/lib /run /etc/systemd -name '*flowsplit*' 2>/dev/null || true")
    assert [name for name in left.split() if not name.startswith("/run/systemd")] == []
    site.run(f"test -s {CONFIG}")


def test_an_upgrade_from_release_0_1_moves_no_connection(site):
    site.run(f"sed -i '/^metrics_/d' {CONFIG}")
    site.run("apt-get -qq install /srv/old/*.deb; systemctl enable --now flowsplit")
    site.balances()
    flows = [site.on_path(path, 4) for path in (1, 2, 2)]
    site.run("apt-get -qq install /srv/new/*.deb")
    assert "0.1.0" not in site.run("flowsplit --version")
    assert "adopted the balancer" in site.run("journalctl -b -u flowsplit -n 8")
    assert all(flow.works() for flow in flows)
    assert site.balances()
    assert site.leaks() == 0
