"""Asks FRR's daemons things. Only `show` commands are ever sent."""

import json
import socket
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.linux.system import find_program
from flowsplit.linux.systemd import child_environment

_SOCKETS = Path("/run/frr")
_PATIENCE = 10.0  # seconds; an answer takes a tenth of one at most
# A daemon ends each answer with three zero bytes and a status (lib/vty.c, `vtysh_read`).
_END = b"\0\0\0"
_TRAILER = len(_END) + 1


class Frr:
    """With the default `vtysh`, it uses the daemons' sockets as vtysh itself would. That takes
    0.3 ms where starting vtysh takes 60, so the agent can afford to look often."""

    def __init__(self, vtysh: Sequence[str]) -> None:
        self.vtysh = vtysh

    def is_direct(self, daemon: str) -> bool:
        try:
            return list(self.vtysh) == ["vtysh"] and (_SOCKETS / f"{daemon}.vty").is_socket()
        except OSError:
            return False

    def has_ospf_instances(self) -> bool:
        """Whether any ospfd runs with `--instance`."""
        return self.is_direct("zebra") and any(_SOCKETS.glob("ospfd-*.vty"))

    def ask(self, daemon: str, commands: Sequence[str]) -> str:
        """The answers, one after another. Raises InputError if FRR gives none."""
        if self.is_direct(daemon):
            try:
                return _ask_daemon(_SOCKETS / f"{daemon}.vty", commands)
            except TimeoutError:
                raise InputError(f"{daemon} does not answer", fix="See whether it hangs.") from None
            except OSError:
                pass  # vtysh will say why
        return self.run_vtysh(commands)

    def run_vtysh(self, commands: Sequence[str]) -> str:
        program = find_program(self.vtysh[0])
        if not program:
            raise InputError(f"cannot find {self.vtysh[0]}", fix="Install: frr.")
        options = [word for command in commands for word in ("-c", command)]
        try:
            done = subprocess.run(
                [program, *self.vtysh[1:], *options],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
                timeout=_PATIENCE,
                env=child_environment(),
                start_new_session=True,
            )
        except (OSError, subprocess.TimeoutExpired):
            raise InputError("vtysh does not answer", fix="See whether FRR hangs.") from None
        if "failed to connect to any daemons" in done.stdout + done.stderr:
            fix = "Start FRR, and run the agent as root or in the group frrvty."
            raise InputError("vtysh reaches none of FRR's daemons", fix=fix)
        return done.stdout


def json_documents(text: str) -> Iterator[tuple[Any, int]]:
    """Each JSON object in the text, with where it ends. vtysh may put complaints between them."""
    end = 0
    while (start := text.find("{", end)) >= 0:
        try:
            document, end = json.JSONDecoder().raw_decode(text, start)
        except ValueError:
            return
        yield document, end


def _ask_daemon(path: Path, commands: Sequence[str]) -> str:
    answers = []
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as channel:
        channel.settimeout(_PATIENCE)
        channel.connect(str(path))
        for command in commands:
            channel.sendall(command.encode() + b"\0")
            answer = bytearray()
            while not answer[-_TRAILER:].startswith(_END) or len(answer) < _TRAILER:
                if not (more := channel.recv(1 << 18)):
                    raise ConnectionResetError
                answer += more
            answers.append(answer[:-_TRAILER].decode(errors="replace"))
    return "\n".join(answers)
