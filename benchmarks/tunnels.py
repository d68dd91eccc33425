"""What outlives a line, with real programs, with the relay's tunnels and with no relay.

    python benchmarks/tunnels.py [--small] [cut] [standby] [idle] [guest]

cut      calls, a VPN, HTTP/3, SSH and a camera while the fast line dies: on two lines, on three,
         and over IPv6. The lines have 20, 10 and 5 Mbit/s, and round trips of 20, 50 and 40 ms.
standby  the second line is a backup: a call in dropouts, and idle sessions
idle     what that backup costs, over one whole period of its probes
guest    kernel tunnels against a bare WireGuard link, in the system test's guest; only if named

Beside what `flowsplit lab` needs, it takes Debian's wireguard-go, wireguard-tools, ngtcp2-client,
ngtcp2-server, openssh-client and openssh-server.
"""

import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory

from bonding import DEFAULTS, rate_of, transferring
from measure import SMALL, chosen, show

from flowsplit.inputs.lines import Line
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.relay import RELAY, LabRelay
from flowsplit.lab.shaping import Shaper, lose
from flowsplit.lab.site import CLIENT, SERVER
from flowsplit.lab.traffic.call import LabCall
from flowsplit.linux.system import find_program, program

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.live.rig import Connection, Rig, wait_for
from tests.relay.bonded import Bonded, Call, carried, is_relayed

LINES = [(20e6, 20), (10e6, 50), (5e6, 40)]  # bit/s, and ms of round trip
VIDEO = {"rate": 260, "size": 1200}  # 2.5 Mbit/s
STREAM = {"rate": 417, "size": 1200, "port": 9000}  # 4 Mbit/s, which a rule sends by the relay
AFTER = 3 if SMALL else 6  # seconds for which a cut is watched
MONTH = 30 * 86400
PROGRAMS = ("wireguard-go", "wg", "gtlsclient", "gtlsserver", "ssh", "sshd")


@contextmanager
def site(count, version=4, relay=True, backup=False):
    """Yields the rig, and its bond or None."""
    rates, round_trips = zip(*LINES[:count], strict=True)
    each = {n: {"capacity": rate} for n, rate in enumerate(rates, 1)}
    each[2] |= {"tier": 2} if backup else {}
    with Sandbox() as sandbox, NamedTemporaryFile() as log, ExitStack() as stack:
        rig = Rig(sandbox, "nat", count, log, stack, [ms / 2000 for ms in round_trips])
        rig.send_single_packets()
        if not relay:
            Shaper(rig, [Line(rate, rate) for rate in rates], 0.1)
            rig.start(each=each, **DEFAULTS)
            yield rig, None
            return
        camera = f"{CLIENT[4]}:443" if version == 4 else f"[{CLIENT[6]}]:443"
        table = ["[[relay.forward]]", "port = 8443", f'to = "{camera}"']
        rules = [{"port": STREAM["port"], "use": "relay"}]
        bond = Bonded(rig, rates, version, table=table, each=each, rules=rules, **DEFAULTS)
        bond.relay.config.write_text(f'{bond.relay.config.read_text()}ports = ["8000-8999"]\n')
        bond.reload_relay()
        bond.relay.wait_for_bond()
        time.sleep(3)  # for the trial of the paths
        yield rig, bond


def busiest_path(rig):
    before = carried(rig)
    time.sleep(0.5)
    return max(rig.paths, key=lambda path: carried(rig)[path - 1] - before[path - 1])


@contextmanager
def cutting(rig, path):
    """Yields the time of the cut, `AFTER` seconds later. Then it waits until all is as before."""
    lose(rig, path, 1)
    began = time.monotonic()
    time.sleep(AFTER)
    yield began
    lose(rig, path, 0)
    wait_for(lambda: all(link.active for each in rig.state().paths for link in each.links))
    wait_for(lambda: all(t.state == "carrying" for t in getattr(rig.state().relay, "tunnels", ())))


@contextmanager
def growth(size):
    """Yields the times at which `size()` is seen to have grown."""
    times, done = [], threading.Event()

    def watch():
        last = size()
        while not done.wait(0.01):
            if (now := size()) > last:
                times.append(time.monotonic())
                last = now

    threading.Thread(target=watch, daemon=True).start()
    yield times
    done.set()


def stall(times, since):
    moments = [since, *(moment for moment in times if moment > since), time.monotonic()]
    longest = max(later - earlier for earlier, later in pairwise(moments))
    return "dead" if moments[-1] - moments[-2] > 1 else f"{longest:.2f} s"


def fate(call, since):
    return f"{call.longest_silence(since):.2f} s, {len(set(call.addresses))} address(es)"


def start(node, *command, output=subprocess.DEVNULL):
    return node.start(program(command[0]), *map(str, command[1:]), output=output)


def start_vpn(rig, version, folder):
    """WireGuard from the client to the server. Returns the file that a ping through it fills."""
    ends = {rig.client: 2, rig.server: 1}
    keys = {node: node.run("wg", "genkey") for node in ends}
    for node, other in (tuple(ends), tuple(ends)[::-1]):
        start(node, "wireguard-go", "-f", "vpn")
        wait_for(node.path(Path("/run/wireguard/vpn.sock")).exists)
        peer = ["peer", node.run("wg", "pubkey", text=keys[other]).strip()]
        peer += ["allowed-ips", "10.7.0.0/24"]
        host = SERVER[4] if version == 4 else f"[{SERVER[6]}]"
        peer += ["endpoint", f"{host}:51820"] if node is rig.client else []
        own = ("listen-port", "51820", "private-key", "/dev/stdin")
        node.run("wg", "set", "vpn", *own, *peer, text=keys[node])
        node.ip(f"address add 10.7.0.{ends[node]}/24 dev vpn", "link set vpn up")
    log = rig._stack.enter_context((folder / "vpn.log").open("wb"))
    start(rig.client, "ping", "-i", 0.02, "-s", 1392, "10.7.0.1", output=log)  # full packets
    return Path(log.name)


def start_ssh(rig, version, folder):
    """Returns the file that a shell on the server fills with a line each 50 ms."""
    key = folder / "key"
    rig.server.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", str(key))
    rig.server.path(Path("/run/sshd")).mkdir()
    options = [f"AuthorizedKeysFile={key}.pub", "StrictModes=no", "PidFile=none", "UsePAM=yes"]
    start(rig.server, "sshd", "-D", "-f", os.devnull, "-h", key, *(f"-o{each}" for each in options))
    wait_for(lambda: ":22 " in rig.server.run("ss", "-ltn"))
    log = rig._stack.enter_context((folder / "ssh.log").open("wb"))
    trusting = ("-oStrictHostKeyChecking=no", f"-oUserKnownHostsFile={os.devnull}")
    ticking = "while echo tick; do sleep 0.05; done"
    start(rig.client, "ssh", "-q", "-i", key, *trusting, SERVER[version], ticking, output=log)
    wait_for(lambda: b"tick" in Path(log.name).read_bytes())
    return Path(log.name)


def start_http3(rig, version, folder):
    """Returns the download's process, and the file that it fills."""
    for name in ("served", "fetched"):
        (folder / name).mkdir()
    with (folder / "served/large").open("wb") as file:
        file.truncate(1 << 30)
    pair = (folder / "tls.key", folder / "tls.crt")
    signing = "req -x509 -newkey rsa:2048 -noenc -subj /CN=server"
    rig.server.run("openssl", *signing.split(), "-keyout", str(pair[0]), "-out", str(pair[1]))
    start(rig.server, "gtlsserver", "-q", "-d", folder / "served", SERVER[version], 443, *pair)
    wait_for(lambda: ":443 " in rig.server.run("ss", "-lun"))
    saving = f"--download={folder / 'fetched'}"
    client = start(rig.client, "gtlsclient", "-q", saving, SERVER[version], 443, "https://s/large")
    wait_for((folder / "fetched/large").exists)
    return client, folder / "fetched/large"


def reach_camera(rig, version):
    camera = rig.socket(rig.client, version)
    camera.bind((CLIENT[version], 443))
    camera.listen()
    caller = rig.socket(rig.server, version)
    caller.connect((RELAY[version], 8443))
    return Connection(caller, camera.accept()[0])


def lives(flow):
    flow.near.settimeout(5)
    flow.far.settimeout(5)
    with suppress(OSError, AssertionError):
        return flow.works()
    return False


def _cut(name, count, version, relay):
    with site(count, version, relay) as (rig, bond), TemporaryDirectory() as temporary:
        folder = Path(temporary)
        busy = [rig.connect(version) for _ in range(4)]
        with ExitStack() as stack:
            for flow in busy:
                stack.enter_context(transferring(flow.far, flow.near))
            time.sleep(2)
            shell = start_ssh(rig, version, folder)
        for flow in busy:
            flow.near.close()
            flow.far.close()
        pings = start_vpn(rig, version, folder)
        camera = bond and reach_camera(rig, version)
        with (
            LabCall(rig, 3478, version=version, **VIDEO) as video,
            LabCall(rig, 3479, version=version) as voice,
            growth(lambda: shell.stat().st_size) as lines,
            growth(lambda: pings.read_text().count("bytes from")) as answers,
        ):
            time.sleep(3)
            with cutting(rig, busiest_path(rig) if not relay else 1) as since:
                show(f"{name}: video call", fate(video, since))
                show(f"{name}: a colleague's voice call", fate(voice, since))
                show(f"{name}: VPN", stall(answers, since))
                show(f"{name}: SSH, opened on busy lines", stall(lines, since))
                if camera:
                    kept = camera.seen_as == SERVER[version] and lives(camera)
                    show(f"{name}: camera, with its caller's address", "lives" if kept else "dead")
            client, file = start_http3(rig, version, folder)
        with growth(lambda: file.stat().st_size) as pieces:
            time.sleep(3)
            size = file.stat().st_size
            time.sleep(2)
            rate = 8 * (file.stat().st_size - size) / 2
            with cutting(rig, busiest_path(rig)) as since:
                show(f"{name}: HTTP/3 at {rate / 1e6:.1f} Mbit/s", stall(pieces, since))
                client.kill()
        if relay:
            _without_a_fault(name, rig, version)


def _without_a_fault(name, rig, version):
    with LabCall(rig, version=version, **STREAM) as stream:
        time.sleep(1)
        first = stream.sent
        time.sleep(3)
        last = stream.sent
        time.sleep(0.5)
        show(f"{name}: of a stream by rule, arrives", f"{stream.delivered(first, last):.1%}")
    phone = Call(rig, version, 5060)
    registered = phone()
    for _ in range(1500):
        with rig.client.socket(phone.near.family, socket.SOCK_DGRAM) as other:
            other.sendto(b"?", (SERVER[version], 4000))
    phone.far.sendto(b"INVITE", registered)
    with suppress(TimeoutError):
        show(f"{name}: a phone after 1,500 other flows", phone.near.recv(16) and "rings")


def cut():
    cases = [("2 lines", 2, 4, True)]
    if not SMALL:
        cases += [("3 lines", 3, 4, True), ("IPv6", 2, 6, True), ("no relay", 2, 4, False)]
    for case in cases:
        _cut(*case)


def standby():
    with site(2, backup=True) as (rig, _):
        shells = [
            wait_for(lambda: is_relayed(f := rig.connect(4, port=22)) and f) for _ in range(5)
        ]
        with LabCall(rig) as call:
            time.sleep(2)
            for seconds in (1,) if SMALL else (1, 1.5, 2, 3):
                since = time.monotonic()
                lose(rig, 1, 1)
                time.sleep(seconds)
                lose(rig, 1, 0)
                time.sleep(2)
                show(f"a call in a dropout of {seconds} s", fate(call, since))
                wait_for(lambda: rig.state().relay.tunnels[0].state == "carrying")
                time.sleep(2)
        show("recorded", rig.state().relay.dropouts)
        lose(rig, 1, 1)
        time.sleep(AFTER)
        show("idle sessions that outlive the main line", f"{sum(map(lives, shells))} of 5")


def idle():
    with site(2, backup=True) as (rig, _):
        time.sleep(20)
        seconds = 5 if SMALL else 300
        before = carried(rig)[1]
        time.sleep(seconds)
        used = (carried(rig)[1] - before) / seconds * MONTH
        show("an idle backup, all frames counted", f"{used / 1e6:.0f} MB a month")


def guest():
    """One download through the emulated router, whose processor is the limit."""
    from tests.system.guest import CONFIG, booted

    def rate(site):
        flow = site.connect(4, port=22)
        assert is_relayed(flow)
        with transferring(flow.far, flow.near) as arrivals:
            time.sleep(3)
            measured = rate_of(arrivals, 10)
        flow.near.close()
        flow.far.close()
        return measured

    with TemporaryDirectory() as folder, booted("trixie", program, Path(folder)) as site:
        site.run("apt-get -qq install --no-install-recommends /srv/new/*.deb")
        site.draft_config()
        relay = LabRelay(site.sandbox, site, site._log)
        site.run(f"cat >>{CONFIG} <<'END'\n" + "\n".join(relay.pair()) + "\nEND")
        relay.start()
        site.run("systemctl start flowsplit")
        wait_for(lambda: not site.status()["relay"]["tunnel_reason"], 300)
        time.sleep(20)
        ours = [rate(site) for _ in range(3)]
        site.run(f"systemctl stop flowsplit; flowsplit run {CONFIG} --remove")

        far, near = (relay.node.run("wg", "genkey").strip() for _ in range(2))
        public = {key: relay.node.run("wg", "pubkey", text=key).strip() for key in (far, near)}
        start(relay.node, "wireguard-go", "-f", "bare")
        wait_for(relay.node.path(Path("/run/wireguard/bare.sock")).exists)
        peer = f"listen-port 51820 private-key /dev/stdin peer {public[near]} allowed-ips 0.0.0.0/0"
        relay.node.run("wg", "set", "bare", *peer.split(), text=far)
        relay.node.ip("link set bare up", "route add 192.168.1.0/24 dev bare")
        relay.node.sysctl("ipv4/conf/bare/forwarding", 1)
        nat = "chain c { type nat hook postrouting priority 100; iifname bare masquerade; }"
        relay.node.run("nft", f"table ip bare {{ {nat}; }}")
        site.run(
            f"ip link add bare up type wireguard; echo {near} | wg set bare private-key /dev/stdin"
            f" peer {public[far]} allowed-ips 0.0.0.0/0 endpoint {RELAY[4]}:51820;"
            f" ip route add {SERVER[4]} dev bare"
        )
        bare = [rate(site) for _ in range(3)]
    figures = (", ".join(f"{each / 1e6:.0f}" for each in rates) for rates in (ours, bare))
    show("Mbit/s by the tunnels; by a bare link", "; ".join(figures))
    show("the tunnels, as a part of that", f"{sorted(ours)[1] / sorted(bare)[1]:.2f}")


if __name__ == "__main__":
    if missing := [name for name in PROGRAMS if not find_program(name)]:
        sys.exit(f"This needs {', '.join(missing)}.")
    for part in chosen(cut, standby, idle, unless_named=(guest,)):
        part()
