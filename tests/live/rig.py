"""The lab's site (see its drawing), with what the tests need to run and watch a daemon in it.

Nothing here is timed: a test waits for a condition, and fails only after a long while.
"""

import json
import re
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from flowsplit.lab.site import CLIENT, LAN, SERVER, LabSite, path_lines, uplink_address
from flowsplit.live.config.files import state_file
from flowsplit.live.status.query import router_status

PATIENCE = 60
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
FLOWSPLIT = (sys.executable, "-m", "flowsplit")
QUICK = {"interval": 0.05, "down_after": 0.5, "up_after": 0.2, "ramp": 0}


def wait_for(condition, patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.03)
    return result


def transfer(sender, receiver, size):
    sender.sendall(bytes(size))
    while size:
        data = receiver.recv(size)
        assert data, "the connection was closed"
        size -= len(data)


class Connection:
    """Both ends of a TCP connection."""

    def __init__(self, near, far):
        self.near, self.far = near, far
        self.port, self.seen_as = near.getsockname()[1], far.getpeername()[0]

    @property
    def flow(self):
        return "tcp [{}]:{} [{}]:{}".format(
            *self.near.getsockname()[:2], *self.near.getpeername()[:2]
        )

    def works(self, size=2000):
        transfer(self.near, self.far, size)
        transfer(self.far, self.near, size)
        return True

    @property
    def path(self):
        return path_of(self.seen_as)


def path_of(address):
    """The path whose NAT address this is."""
    return next(p for p in range(1, 9) if address.startswith((f"100.64.{p}.", f"2001:db8:{p}::")))


class Rig(LabSite):
    def __init__(self, sandbox, mode, paths, log, stack, delays=()):
        super().__init__(sandbox, paths, routed=mode == "routed", delays=delays)
        self.mode, self._log, self._stack, self.daemon = mode, log, stack, None
        self._port = 20000
        self.sandbox = sandbox
        self.appendix = []  # lines that end every config
        if mode != "routed":
            self._filter_sources()
        wait_for(self._settled)

    def _settled(self):
        """The kernel takes up to a second to notice a carrier, and only then adds these."""
        found = self.router.run("ip", "-6", "route", "show", "table", "local", "type", "local")
        return found.count("local fe80::") == len(self.paths) + 1

    def _filter_sources(self):
        """Like a real provider, each line drops what comes from another line's addresses."""
        rules = "".join(
            f'iifname "line{p}" ip saddr != 100.64.{p}.0/24 drop;'
            f'iifname "line{p}" ip6 saddr != 2001:db8:{p}::/48 drop;'
            for p in self.paths
        )
        chain = f"chain c {{ type filter hook forward priority 0; {rules} }}"
        self.provider.run("nft", f"table inet sources {{ {chain}; }}")

    def configure(self, *, each=None, health=None, kernel=None, paths=None, rules=(), **settings):
        """Write the config; `each` maps path numbers to their own settings."""
        top = {"version": 1, "mode": self.mode, "interval": 0.1, "bins": 64, "seed": 1} | settings
        lines = []
        for title, values in (
            ("", top),
            ("[health]", QUICK | (health or {})),
            ("[kernel]", kernel),
        ):
            given = ((key, value) for key, value in (values or {}).items() if value is not None)
            lines += [title, *(f"{key} = {json.dumps(value)}" for key, value in given)]
        for path in paths or self.paths:
            lines += path_lines(path, **(each or {}).get(path, {}))
        for rule in rules:
            lines += ["[[rule]]", *(f"{key} = {json.dumps(value)}" for key, value in rule.items())]
        self.config = self.write_config([*lines, *self.appendix])

    def start(self, **settings):
        """Start the daemon, with the last config unless there are `settings`."""
        if settings:
            self.configure(**settings)
        self.daemon = self.start_daemon(self.config, self._log)
        if settings:
            wait_for(lambda: all(self._healthy(path) for path in self.state().paths))

    @staticmethod
    def _healthy(path):
        return all(link.up for link in path.links if link.gateway)

    def launch(self, *prefix):
        """Start a daemon behind the command `prefix`, without waiting for it."""
        return self.router.start(*prefix, *FLOWSPLIT, "run", str(self.config), output=self._log)

    def stop(self, how=signal.SIGTERM):
        self.daemon.send_signal(how)
        return self.daemon.wait(PATIENCE)

    def reload(self, refused=False, **settings):
        """Returns what the daemon had to say."""
        if settings:
            self.configure(**settings)
        known = len(self.log())
        self.daemon.send_signal(signal.SIGHUP)
        wait_for(lambda: "reloaded" in self.log()[known:])
        assert ("not reloaded" in self.log()[known:]) == refused
        since = time.time()
        wait_for(lambda: self.state().updated > since or self.state().interval > 1)
        return self.log()[known:]

    def flowsplit(self, *arguments, prefix=()):
        command = [
            *self.router.entry,
            "env",
            f"--chdir={Path.cwd()}",
            *prefix,
            *FLOWSPLIT,
            *map(str, arguments),
        ]
        return subprocess.run(command, capture_output=True, text=True, timeout=240)

    def log(self):
        return Path(self._log.name).read_text()

    def status(self, flow=None):
        return router_status(self.router.path(state_file("default")), flow=flow)

    def wait_states(self, *states):
        wait_for(lambda: tuple(path.state for path in self.state().paths) == states)

    def wait_reasons(self, path, *reasons):
        """Why each IP version of the path is down, or "" if it is up."""
        wait_for(lambda: tuple(k.reason for k in self.state().paths[path - 1].links) == reasons)

    def socket(self, node, version, kind=socket.SOCK_STREAM, protocol=0):
        made = self._stack.enter_context(node.socket(FAMILIES[version], kind, protocol))
        made.settimeout(PATIENCE)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        return made

    def connect(self, version, *, near=None, far=None, source="", to=None, port=None, dscp=0):
        """A new connection, from the client to the server unless told otherwise."""
        self._port += 1
        listener = self.socket(far or self.server, version)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("", port or self._port))
        listener.listen()
        caller = self.socket(near or self.client, version)
        traffic_class = (
            (socket.IPPROTO_IP, socket.IP_TOS),
            (socket.IPPROTO_IPV6, socket.IPV6_TCLASS),
        )
        caller.setsockopt(*traffic_class[version == 6], dscp << 2)
        caller.bind((source, self._port + 10000))
        caller.connect((to or SERVER[version], port or self._port))
        answerer = self._stack.enter_context(listener.accept()[0])
        answerer.settimeout(PATIENCE)
        listener.close()
        return Connection(caller, answerer)

    def connections(self, count, **how):
        """`count` of each IP version."""
        return [self.connect(version, **how) for version in (4, 6) for _ in range(count)]

    def tunnel(self, version):
        """A UDP flow that never changes its ports. Calling it gives its path, or None."""
        self._port += 1
        near, far = (self.socket(n, version, socket.SOCK_DGRAM) for n in (self.client, self.server))
        far.bind(("", port := self._port))
        far.settimeout(0.05)

        def path():
            near.sendto(token := time.monotonic().hex().encode(), (SERVER[version], port))
            with suppress(TimeoutError):
                while (heard := far.recvfrom(64))[0] != token:
                    pass
                far.sendto(*heard)
                return path_of(heard[1][0])

        return path

    def add_hosts(self, count):
        """More addresses for the client, by IP version."""
        hosts = {v: [f"{CLIENT[v][:-1]}{10 + n}" for n in range(count)] for v in (4, 6)}
        own = [f"{a}/24" for a in hosts[4]] + [f"{a}/64 preferred_lft 0" for a in hosts[6]]
        self.client.ip(*(f"address add {address} dev eth0" for address in own))
        return hosts

    def silence(self, path, version=None):
        """Have the provider drop all that comes in on this path, with the carrier up."""
        only = f"meta nfproto ipv{version}" if version else ""
        chain = f'type filter hook prerouting priority 0; iifname "line{path}" {only} drop;'
        self.provider.run("nft", f"table inet silence{path} {{ chain c {{ {chain} }}; }}")

    def drop(self, path, match="", hook="forward"):
        """Have the provider drop what comes in on this path. At `forward`, its gateway still
        answers, like a modem whose line is dead. `unsilence` ends it."""
        chain = f'type filter hook {hook} priority 0; iifname "line{path}" {match} drop;'
        self.provider.run("nft", f"table inet silence{path} {{ chain {hook}_ {{ {chain} }}; }}")

    def calling(self, version, node=None, to=None):
        """Calling the result tries one connection to a lasting listener, and gives its path, or
        None if it is not answered at once."""
        self._port += 1
        listener, port = self.socket(self.server, version), self._port
        listener.bind(("", port))
        listener.listen(4096)

        def call(patience=0.3):
            with (node or self.client).socket(FAMILIES[version], socket.SOCK_STREAM) as caller:
                caller.settimeout(patience)
                caller.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                if caller.connect_ex((to or SERVER[version], port)):
                    return None
                caller.send(token := time.monotonic().hex().encode())
                while True:  # past the daemon's own calls
                    far, (address, *_) = listener.accept()
                    with far, suppress(OSError):
                        far.settimeout(5)
                        if far.recv(64) == token:
                            return path_of(address)

        return call

    @contextmanager
    def flowing(self, connections, upload=False, rate=None):
        """Keep these connections sending, as fast as they can or at `rate` bit/s each."""
        done, errors = threading.Event(), []

        def pump():
            began, sent = time.monotonic(), dict.fromkeys(connections, 0)
            while not done.wait(0.004):
                for flow in connections:
                    sender, receiver = (flow.near, flow.far) if upload else (flow.far, flow.near)
                    due = (
                        int((time.monotonic() - began) * rate / 8) - sent[flow] if rate else 1 << 16
                    )
                    try:
                        with suppress(BlockingIOError):
                            sent[flow] += sender.send(bytes(due)) if due >= 1400 else 0
                        with suppress(BlockingIOError):
                            receiver.recv(1 << 20)
                    except OSError as error:
                        errors.append(error)
                        return

        for end in (end for flow in connections for end in (flow.near, flow.far)):
            end.setblocking(False)
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        (thread := threading.Thread(target=pump)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        assert not errors

    def on_path(self, path, version, **how):
        """A connection that has been given this path."""
        return wait_for(lambda: (flow := self.connect(version, **how)).path == path and flow)

    def get(self, page, host="127.0.0.1", method="GET"):
        """The status line and body of the daemon's answer on port 9464."""
        client = self.socket(self.router, 4)
        client.connect(("127.0.0.1", 9464))
        client.sendall(f"{method} {page} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
        with client.makefile("rb") as stream:
            head, _, body = stream.read().decode().partition("\r\n\r\n")
        return int(head.split()[1]), body

    def watch_for(self, seconds):
        """Every state that the daemon publishes in this time."""
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            yield self.state()
            time.sleep(0.02)

    def unsilence(self, path):
        self.provider.run("nft", f"delete table inet silence{path}")

    def route_back(self, path):
        """What the far end's routing protocol would do."""
        self.provider.ip(*(f"route replace {LAN[v]} via {uplink_address(path, v)}" for v in (4, 6)))

    def kernel_table(self):
        """Each bin's slot."""
        text = self.router.run("nft", "list map inet flowsplit path")
        found = dict(re.findall(r"(\d+) : goto to_(\d+)", text))
        return [int(found[str(bin_)]) for bin_ in range(len(found))]

    def bin_bytes(self, direction):
        text = self.router.run("nft", f"list set inet flowsplit {direction}")
        found = re.findall(r"(\d+) counter packets \d+ bytes (\d+)", text)
        return {int(bin_): int(size) for bin_, size in found if int(size)}

    def tracked(self):
        """The mark of each tracked TCP connection, by its source port."""
        text = "".join(self.router.run("conntrack", "-L", "-f", f"ipv{v}") for v in (4, 6))
        found = re.findall(r"^tcp .*? sport=(\d+) .* mark=(\d+)", text, re.MULTILINE)
        return {int(port): int(mark) for port, mark in found}

    def snapshot(self):
        """Everything about the router that the daemon could have changed."""
        commands = (
            "nft --stateless list ruleset; ip -4 rule; ip -6 rule; ls -A /run -I lasting;"
            "ip -4 route show table all; ip -6 route show table all;"
            "grep -r . /proc/sys/net/ipv4/conf"
        )
        text = self.router.run("sh", "-c", f"PATH=$PATH:/usr/sbin:/sbin; {commands}")
        # Less the table that lasts only as long as the daemon, and what passing traffic has put
        # into the dynamic sets.
        text = re.sub(r"(?ms)^table inet flowsplit-standby .*?^}\n", "", text)
        return re.sub(r"(flags dynamic[^{}]*?)\s*elements = \{[^}]*\}", r"\1", text)
