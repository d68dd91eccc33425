"""Serves the metrics and the live page. Nothing that it serves can change anything.

It speaks the little HTTP that this takes by itself, since `http.server` would load the TLS and mail
libraries into a daemon that should be small, and has no limit on a slow client.
"""

import ipaddress
import json
import re
import socket
import socketserver
import threading
import time
from collections.abc import Collection
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.live.config.values import Address
from flowsplit.live.status.history import History
from flowsplit.live.status.metrics import exposition
from flowsplit.live.status.state import State

_PATIENCE = 5.0  # seconds for a whole request, and as many for its answer
_LONGEST_REQUEST = 16_384
_CLIENTS, _CLIENTS_OF_ONE_HOST = 64, 32
_FILES = {"/": ("page.html", "text/html"), "/page.js": ("page.js", "text/javascript")}
_HEADERS = (
    "Content-Security-Policy: default-src 'none'; script-src 'self'; connect-src 'self';"
    " style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'\r\n"
    "X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\nConnection: close\r\n"
)


class StatusServer(socketserver.ThreadingTCPServer):
    """Serves whatever was last put in `state`, from threads of its own."""

    allow_reuse_address = daemon_threads = True
    block_on_close = False
    request_queue_size = _CLIENTS
    state: State | None = None
    names: Collection[str] = ()  # that it may be called by, beside addresses and the machine's

    def __init__(self, address: Address, port: int, history: History) -> None:
        self.place, self.history = (address, port), history
        self.address_family = socket.AF_INET if address.version == 4 else socket.AF_INET6
        self._clients: dict[socket.socket, str] = {}
        self._rendering = threading.Lock()
        try:
            super().__init__((str(address), port), socketserver.BaseRequestHandler)
        except OSError as error:
            cause = f"cannot serve metrics on {address}, port {port}: {error.strerror}"
            raise InputError(cause, fix="Choose another metrics_port or metrics_address.") from None
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """When there are too many, the one that has dawdled longest makes room."""
        clients = self._clients.copy()
        same = [client for client, host in clients.items() if host == client_address[0]]
        crowd = (
            same
            if len(same) >= _CLIENTS_OF_ONE_HOST
            else list(clients) * (len(clients) >= _CLIENTS)
        )
        for oldest in crowd[:1]:
            self._clients.pop(oldest, None)
            with suppress(OSError):
                oldest.shutdown(socket.SHUT_RDWR)
        self._clients[request] = client_address[0]
        return True

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError):  # a client that hangs up is its own problem
                head = _receive(request)
                with self._rendering:  # one at a time, to leave the interpreter to the daemon
                    status, kind, body = self._answer(head)
                start = f"HTTP/1.1 {status.value} {status.phrase}\r\n"
                start += f"Content-Type: {kind}; charset=utf-8\r\n"
                start += f"Content-Length: {len(body)}\r\n{_HEADERS}\r\n"
                request.settimeout(_PATIENCE)
                request.sendall(start.encode() + body * (not head.startswith("HEAD ")))
        finally:
            self._clients.pop(request, None)

    def _answer(self, head: str) -> tuple[HTTPStatus, str, bytes]:
        def refusal(status: HTTPStatus, hint: str = "") -> tuple[HTTPStatus, str, bytes]:
            return status, "text/plain", f"{hint or status.phrase}\n".encode()

        if not (found := re.match(r"(\w+) (/[^ ?]*)\S* HTTP/1\.[01]\r?\n", head)):
            return refusal(HTTPStatus.BAD_REQUEST)
        if not all(map(self._is_ours, re.findall(r"(?im)^host:[ \t]*(\S*)", head))):
            return refusal(
                HTTPStatus.FORBIDDEN, "Use the address, or add this name to metrics_names."
            )
        if found[1] not in ("GET", "HEAD"):
            return refusal(HTTPStatus.METHOD_NOT_ALLOWED)
        if (state := self.state) is None:
            return refusal(HTTPStatus.SERVICE_UNAVAILABLE)
        if found[2] == "/metrics":
            return HTTPStatus.OK, "text/plain; version=0.0.4", exposition(state).encode()
        if found[2] == "/page.json":
            return (
                HTTPStatus.OK,
                "application/json",
                json.dumps(self.history.document(state)).encode(),
            )
        if found[2] not in _FILES:
            return refusal(HTTPStatus.NOT_FOUND)
        name, kind = _FILES[found[2]]
        return HTTPStatus.OK, kind, Path(__file__).with_name(name).read_bytes()

    def _is_ours(self, host: str) -> bool:
        """Any web site could point a name of its own at this address, and so read the page."""
        name = re.sub(r":\d*$", "", host).strip("[]").rstrip(".").lower()
        with suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        return name in {known.lower() for known in ("localhost", socket.gethostname(), *self.names)}


def _receive(client: socket.socket) -> str:
    data, deadline = b"", time.monotonic() + _PATIENCE
    while not re.search(rb"\n\r?\n", data):
        client.settimeout(max(deadline - time.monotonic(), 1e-3))
        if not (more := client.recv(4096)) or len(data := data + more) > _LONGEST_REQUEST:
            return ""
    return data.decode("latin-1")
