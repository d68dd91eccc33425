"""The four daemons under systemd on Debian 13, which has Python 3.13.

The tests share one guest, and each goes on from the one before.
"""

import json

import pytest

from tests.live.rig import wait_for
from tests.system.guest import AGENT_CONFIG, BOOTS_A_GUEST, CONFIG, PATIENCE, booted

RELAY_CONFIG = "/etc/flowsplit/relay.toml"
HOST_CONFIG = "/etc/flowsplit/host.toml"
SITE_KEY = "/etc/flowsplit/site.key"

pytestmark = BOOTS_A_GUEST


@pytest.fixture(scope="module")
def site(tool, tmp_path_factory):
    with booted("trixie", tool, tmp_path_factory.mktemp("guest")) as site:
        yield site


def shown(site, unit, name):
    """One of a unit's properties."""
    return site.run(f"systemctl show --value -p {name} {unit}").strip()


def check_reloads(site, unit, config):
    """A good config is taken and a bad one is refused, both by the process that was running."""
    process = shown(site, unit, "MainPID")
    site.run(f"sudo systemctl reload {unit}")
    site.run(f"sed -i '1i mistake = 1' {config}")
    site.run(f"sudo systemctl reload {unit}", status=1)
    assert "mistake" in site.run(f"journalctl --sync; journalctl -u {unit}")
    site.run(f"sed -i 1d {config}")
    assert shown(site, unit, "MainPID") == process != "0"


def check_watchdog_and_stop(site, unit):
    """The daemon feeds its watchdog, has never been restarted, and stops cleanly."""
    last_fed = f"systemctl show --value -p WatchdogTimestampMonotonic {unit}"
    site.run(f"fed=$({last_fed}); while [ $({last_fed}) = $fed ]; do sleep 1; done")
    assert shown(site, unit, "NRestarts") == "0"
    site.run(f"sudo systemctl stop {unit}")
    assert shown(site, unit, "Result") == "success"
    journal = site.run(f"journalctl --sync; journalctl -u {unit}")
    assert "Traceback" not in journal
    assert "DeprecationWarning" not in journal


def test_the_package_installs(site):
    site.run("apt-get -qq install --no-install-recommends /srv/new/*.deb")
    assert site.run("python3 --version").startswith("Python 3.13.")


def test_the_router_balances_and_fails_over(site):
    site.draft_config()
    site.run("sudo systemctl start flowsplit")
    assert site.balances()
    assert site.status()["warnings"] == []
    download = site.on_path(2, 4)
    site.silence(2)
    with pytest.raises(ConnectionResetError):
        download.near.recv(1)
    assert site.paths_taken() == {1}
    site.unsilence(2)
    check_reloads(site, "flowsplit", CONFIG)
    check_watchdog_and_stop(site, "flowsplit")


def test_the_hosts_unit_beside_a_border(site):
    key = f"sudo install -m 640 -g flowsplit /dev/stdin {SITE_KEY}"
    site.run(f"head -c 32 /dev/urandom | base64 | {key}")
    site.run(f"""printf '[announce]\\nkey_file = "{SITE_KEY}"\\n' >>{CONFIG}""")
    lines = ("version = 1", f'key_file = "{SITE_KEY}"', 'borders = ["10.255.0.1"]')
    site.run(f"cat >{HOST_CONFIG} <<'END'\n" + "\n".join(lines) + "\nEND")
    site.run("sudo systemctl start flowsplit flowsplit-host")

    def hears_its_own_border():
        status = json.loads(site.run("flowsplit status host --json"))
        states = {border["way"]: border["state"] for border in status["borders"]}
        return states == {"this machine": "up", "tunnel": "silent"} and not status["warnings"]

    wait_for(hears_its_own_border, PATIENCE)
    site.run("ip link show flowsplit-site")
    assert site.balances()
    check_reloads(site, "flowsplit-host", HOST_CONFIG)
    check_watchdog_and_stop(site, "flowsplit-host")
    site.run(f"sudo systemctl stop flowsplit && sudo flowsplit host {HOST_CONFIG} --remove")
    assert "0xf00000" not in site.run("ip rule")


def test_the_relays_unit(site):
    site.run(f"sudo flowsplit relay {RELAY_CONFIG} --init 203.0.113.5 >/dev/null")
    site.run("sudo systemctl start flowsplit-relay")
    # systemd waits for the relay to say that it is ready, so it must be listening by now.
    assert "flowsplit" in site.run("ss --listening --tcp --mptcp --processes")
    assert json.loads(site.run("flowsplit status relay --json"))["warnings"] == []
    peers = site.run("wg show fsrelay17701 peers")
    assert len(peers.split()) == 9
    check_reloads(site, "flowsplit-relay", RELAY_CONFIG)
    site.run("systemctl restart flowsplit-relay; systemctl reload nftables")
    assert site.run("wg show fsrelay17701 peers") == peers
    site.run("until nft list table inet flowsplit-relay-17701 >/dev/null; do sleep 1; done")
    check_watchdog_and_stop(site, "flowsplit-relay")
    site.run("while ip link show fsrelay17701; do sleep 1; done")


def test_the_agents_unit(site):
    site.run(f"sudo flowsplit run {CONFIG} --remove")  # its rules would bar every detour
    site.prepare_agent()
    site.run("sudo systemctl start flowsplit-agent")
    status = json.loads(site.run("flowsplit status agent --json"))
    assert (status["router"], status["warnings"]) == ("10.0.0.1", [])
    check_reloads(site, "flowsplit-agent", AGENT_CONFIG)
    check_watchdog_and_stop(site, "flowsplit-agent")
