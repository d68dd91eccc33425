"""The control socket, by which commands reach a running daemon. It needs no room on any disk.

A client sends one line of JSON, `{"command": NAME, "arguments": {...}}`. It gets one document back:
`{"result": ...}`, or `{"error": ...}` with the fields of an `InputError`.
"""

import json
import os
import socket
import struct
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from flowsplit.core.errors import InputError

_LONGEST_REQUEST = 4096  # bytes: a command and a path's name
_PATIENCE = 5.0  # seconds for a client to send its request, and as many to take the answer
_UNTRUSTED_CLIENTS = 8  # at once: each takes a thread
_OUT_OF_FILES_PAUSE = 0.1  # seconds; accepting again at once would only spin
_CREDENTIALS = struct.Struct("iII")  # struct ucred: process, user, group


class ControlRequest(NamedTuple):
    command: str
    arguments: Mapping[str, Any]
    trusted: bool  # it is from root or from the daemon's own user, and so may change things


class NotListening(InputError):
    """No daemon has answered."""


class ControlServer:
    """Gives each request to `answer`, in its own thread. Raises OSError if it cannot listen."""

    def __init__(self, path: Path, answer: Callable[[ControlRequest], object]) -> None:
        self._path = path
        self._answer = answer
        self._room = threading.Semaphore(_UNTRUSTED_CLIENTS)
        self._closed = threading.Event()
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        try:
            path.unlink(missing_ok=True)  # that of a daemon which was killed
            self._listener.bind(str(path))
            path.chmod(0o666)  # anyone may ask for the status
            self._listener.listen()
        except OSError:
            self._listener.close()
            raise
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        with self._listener, suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)  # which wakes `_accept`
            self._path.unlink()

    def _accept(self) -> None:
        while not self._closed.is_set():
            try:
                client, _ = self._listener.accept()
            except OSError:
                self._closed.wait(_OUT_OF_FILES_PAUSE)
                continue
            peer = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
            _, user, _ = _CREDENTIALS.unpack(peer)
            trusted = user in (0, os.geteuid())
            if trusted or self._room.acquire(blocking=False):
                threading.Thread(target=self._serve, args=(client, trusted), daemon=True).start()
            else:
                client.close()

    def _serve(self, client: socket.socket, trusted: bool) -> None:
        try:
            with client, client.makefile("rb") as stream, suppress(OSError):
                client.settimeout(_PATIENCE)
                reply = self._reply(stream.readline(_LONGEST_REQUEST), trusted)
                client.sendall(json.dumps(reply).encode())
        finally:
            if not trusted:
                self._room.release()

    def _reply(self, line: bytes, trusted: bool) -> dict[str, object]:
        try:
            fields = json.loads(line)
            request = ControlRequest(str(fields["command"]), dict(fields["arguments"]), trusted)
        except (ValueError, KeyError, TypeError, RecursionError):
            return {"error": {"cause": "this is not a request"}}
        try:
            return {"result": self._answer(request)}
        except InputError as error:
            return {"error": vars(error)}


def ask(path: Path, command: str, arguments: Mapping[str, object], patience: float) -> Any:
    """The result of a command to the daemon that listens at `path`. Its error is raised here."""
    request = json.dumps({"command": command, "arguments": arguments}) + "\n"
    try:
        if not path.is_socket():  # as on Windows, where a copy of a state file can still be read
            raise FileNotFoundError
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as channel:
            channel.settimeout(patience)
            channel.connect(str(path))
            channel.sendall(request.encode())
            with channel.makefile("rb") as stream:
                reply = json.load(stream)
    except (OSError, ValueError):
        fix = "Restart it: it has stalled, or is older than this command."
        raise NotListening("the daemon has not taken the order", fix=fix) from None
    if "error" in reply:
        raise InputError(**reply["error"])
    return reply["result"]
