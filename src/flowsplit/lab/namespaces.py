"""Network namespaces without names, which vanish with this process however it ends."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO, Self

from flowsplit.core.errors import InputError
from flowsplit.lab.programs import execute
from flowsplit.linux.devices import interface_bytes
from flowsplit.linux.system import KernelError, program

_HOLDER = (sys.executable, "-I", "-S", str(Path(__file__).with_name("holder.py")))


class Node:
    """One network namespace."""

    def __init__(self, launcher: list[str], rootless: bool) -> None:
        self._channel, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self._holder = subprocess.Popen(
                [*launcher, *_HOLDER],
                stdin=theirs.fileno(),
                stderr=subprocess.PIPE,
                start_new_session=True,
            )
        self._children: list[subprocess.Popen[bytes]] = []
        self.pid = self._holder.pid
        user = ["--user", "--preserve-credentials"] if rootless else []
        self.entry = [program("nsenter"), f"--target={self.pid}", *user, "--mount", "--net"]
        if not self._channel.recv(16):
            self._channel.close()
            raise KernelError(self._holder.communicate()[1].decode(errors="replace").strip())
        self._identity = Path(f"/proc/{self.pid}/ns/net").readlink()

    def run(self, *command: str, text: str = "") -> str:
        return execute(*self.entry, program(command[0]), *command[1:], text=text)

    def ip(self, *commands: str) -> None:
        self.run("ip", "-batch", "-", text="".join(f"{command}\n" for command in commands))

    def start(self, *command: str, output: IO[bytes] | int) -> subprocess.Popen[bytes]:
        """A process in this namespace, which the kernel kills if the calling thread ends."""
        die_with_parent = (
            program("setpriv"),
            "--pdeathsig=KILL",
            program("env"),
            f"--chdir={Path.cwd()}",
        )
        child = subprocess.Popen(
            [*self.entry, *die_with_parent, *command],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        self._children.append(child)
        return child

    def socket(self, family: int, kind: int, protocol: int = 0) -> socket.socket:
        return socket.socket(fileno=self._ask("socket", family, kind, protocol)[0])

    def sysctl(self, path: str, value: int) -> None:
        self._ask("sysctl", path, str(value))

    def path(self, absolute: Path) -> Path:
        """How to reach a file of this namespace from outside."""
        return Path(f"/proc/{self.pid}/root{absolute}")

    def interface_bytes(self) -> dict[str, tuple[int, int]]:
        """Bytes received and sent, by interface."""
        return interface_bytes(self.pid)

    def close(self) -> None:
        self._end_stragglers()
        self._channel.close()
        for process in (*self._children, self._holder):
            process.kill()
            process.communicate()

    def _end_stragglers(self) -> None:
        """Kill what its processes have started, such as a router's proxy, which would outlive
        them."""
        if not self._children or self._holder.poll() is not None:  # the number may be another's now
            return
        for link in Path("/proc").glob("[0-9]*/ns/net"):
            with suppress(OSError):
                pid = int(link.parts[2])
                if pid != self.pid and link.readlink() == self._identity:
                    os.kill(pid, signal.SIGKILL)

    def _ask(self, *request: object) -> list[int]:
        self._channel.send(json.dumps(request).encode())
        answer, descriptors, _, _ = socket.recv_fds(self._channel, 4096, 1)
        if answer != b"ok":
            raise KernelError(f"the lab's namespace refused: {answer.decode() or 'it has gone'}")
        return descriptors


class Sandbox:
    """Makes nodes. Each has a /run of its own, and so its own daemon state and lock."""

    def __init__(self, rootless: bool | None = None) -> None:
        self.rootless = rootless  # None: only if this process may not make namespaces itself
        self._nodes: list[Node] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._nodes:
            self._nodes.pop().close()

    def node(self) -> Node:
        unshare = [program("unshare"), "--net", "--mount"]
        if self._nodes:
            node = Node([*self._nodes[0].entry, *unshare], bool(self.rootless))
        else:
            node = self._first(unshare)
        self._nodes.append(node)
        node.run("mount", "--no-mtab", "-t", "tmpfs", "tmpfs", "/run")
        return node

    def _first(self, unshare: list[str]) -> Node:
        for rootless in (False, True) if self.rootless is None else (self.rootless,):
            try:
                node = Node([*unshare, "--map-root-user"] if rootless else unshare, rootless)
            except KernelError as error:
                refusal = error
            else:
                self.rootless = rootless
                return node
        fix = "Run with sudo, or allow unprivileged user namespaces."
        raise InputError(f"cannot create network namespaces ({refusal})", fix=fix)
