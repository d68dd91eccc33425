"""A read-only web server for a daemon's metrics and status, in threads of its own.

It speaks the little HTTP that this takes by itself, since `http.server` would load the TLS and mail
libraries into a daemon that should be small, and has no limit on a slow client.
"""

import ipaddress
import re
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from http import HTTPStatus
from typing import Any, NamedTuple

from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.values import Address

_PATIENCE = 5.0  # seconds for a whole request, and as many for its answer
_LONGEST_REQUEST = 16_384  # bytes; browsers send less than a tenth of that
_CLIENTS = 64  # at once: each takes a thread
_CLIENTS_OF_ONE_HOST = _CLIENTS // 2
_FREE_BIND = 15  # IP_FREEBIND, which serves IPv6 too: the address may come later
_HEADERS = (
    "Content-Security-Policy: default-src 'none'; script-src 'self'; connect-src 'self';"
    " style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'\r\n"
    "X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\nConnection: close\r\n"
)


class Response(NamedTuple):
    body: str
    kind: str = "text/plain"
    status: HTTPStatus = HTTPStatus.OK


def refusal(status: HTTPStatus, hint: str = "") -> Response:
    return Response(f"{hint or status.phrase}\n", status=status)


class WebServer(socketserver.ThreadingTCPServer):
    """Serves what `respond` gives for the path of each request. Raises OSError if it cannot."""

    allow_reuse_address = daemon_threads = True
    block_on_close = False
    request_queue_size = _CLIENTS
    names: Collection[str] = ()  # that it may be called by, beside addresses and the machine's

    def __init__(self, address: Address, port: int, respond: Callable[[str], Response]) -> None:
        self.place = (address, port)
        self.address_family = FAMILIES[address.version]
        self._respond = respond
        self._clients: dict[socket.socket, str] = {}
        self._rendering = threading.Lock()
        super().__init__((str(address), port), socketserver.BaseRequestHandler)
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)  # which frees the port and ends `_accept`
        self.server_close()

    def server_bind(self) -> None:
        self.socket.setsockopt(socket.IPPROTO_IP, _FREE_BIND, 1)
        super().server_bind()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """When there are too many, the one that has dawdled longest makes room."""
        clients = self._clients.copy()
        same_host = [client for client, host in clients.items() if host == client_address[0]]
        if len(same_host) >= _CLIENTS_OF_ONE_HOST:
            self._dismiss(same_host[0])
        elif len(clients) >= _CLIENTS:
            self._dismiss(next(iter(clients)))
        self._clients[request] = client_address[0]
        return True

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError):  # a client that hangs up is its own problem
                head = _receive(request)
                with self._rendering:  # one at a time, to leave the interpreter to the daemon
                    text, kind, status = self._answer(head)
                body = text.encode()
                start = f"HTTP/1.1 {status.value} {status.phrase}\r\n"
                start += f"Content-Type: {kind}; charset=utf-8\r\n"
                start += f"Content-Length: {len(body)}\r\n{_HEADERS}\r\n"
                request.settimeout(_PATIENCE)
                request.sendall(start.encode() + (b"" if head.startswith("HEAD ") else body))
        finally:
            self._clients.pop(request, None)

    def _accept(self) -> None:
        with suppress(OSError, ValueError):  # once the socket is closed
            while self.socket.fileno() >= 0:
                self.handle_request()

    def _dismiss(self, client: socket.socket) -> None:
        self._clients.pop(client, None)
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)

    def _answer(self, head: str) -> Response:
        if not (found := re.match(r"(\w+) (/[^ ?]*)\S* HTTP/1\.[01]\r?\n", head)):
            return refusal(HTTPStatus.BAD_REQUEST)
        if not all(map(self._is_ours, re.findall(r"(?im)^host:[ \t]*(\S*)", head))):
            hint = "Use the address, or add this name to metrics_names."
            return refusal(HTTPStatus.FORBIDDEN, hint)
        if found[1] not in ("GET", "HEAD"):
            return refusal(HTTPStatus.METHOD_NOT_ALLOWED)
        return self._respond(found[2])

    def _is_ours(self, host: str) -> bool:
        """Any web site could point a name of its own at this address, and so read the page."""
        name = re.sub(r":\d*$", "", host).strip("[]").rstrip(".").lower()
        with suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        return name in {known.lower() for known in ("localhost", socket.gethostname(), *self.names)}


class MetricsPort:
    """A `WebServer` that follows a config. If it cannot listen, the daemon works without."""

    def __init__(self, respond: Callable[[str], Response]) -> None:
        self.problem = ""
        self._respond = respond
        self._server: WebServer | None = None

    def follow(self, address: Address, port: int | None, names: Collection[str]) -> None:
        """Listen there, or without a `port` nowhere. Call it again to retry."""
        if self._server and self._server.place != (address, port):
            self.close()
        self.problem = ""
        try:
            if port and not self._server:
                self._server = WebServer(address, port, self._respond)
        except OSError as error:
            self.problem = (
                f"cannot serve on {address}, port {port}: {error.strerror}."
                " Choose another metrics_port or metrics_address"
            )
        if self._server:
            self._server.names = names

    def close(self) -> None:
        if self._server:
            self._server.close()
        self._server = None


def _receive(client: socket.socket) -> str:
    data = b""
    deadline = time.monotonic() + _PATIENCE
    while not re.search(rb"\n\r?\n", data):
        client.settimeout(max(deadline - time.monotonic(), 1e-3))
        more = client.recv(4096)
        data += more
        if not more or len(data) > _LONGEST_REQUEST:
            return ""
    return data.decode("latin-1")
