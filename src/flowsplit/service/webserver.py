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
from dataclasses import dataclass
from http import HTTPStatus
from typing import Annotated, Any, NamedTuple, Self

from pydantic import StrictInt, model_validator

from flowsplit.core.errors import within
from flowsplit.inputs.tomlfile import ConfigSection
from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.values import Address
from flowsplit.service.values import IpAddress, OneOrMore
from flowsplit.service.warnings import DaemonWarning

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
        """Accept every client. If there are too many, drop the one that came first."""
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
        """Whether a request's Host is an address or a name of this machine. Otherwise any web site
        could point a name of its own at this address, and so read the page."""
        name = re.sub(r":\d*$", "", host).strip("[]").rstrip(".").lower()
        with suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        return name in {known.lower() for known in ("localhost", socket.gethostname(), *self.names)}


class MetricsSettings(ConfigSection):
    """The keys of every daemon's config that say where it serves its metrics."""

    metrics_port: StrictInt | None = None
    metrics_address: IpAddress = ipaddress.ip_address("127.0.0.1")
    metrics_names: Annotated[tuple[str, ...], OneOrMore] = ()  # that browsers may call it by

    @model_validator(mode="after")
    def _check_port(self) -> Self:
        if self.metrics_port is not None:
            within("metrics_port", self.metrics_port, 1, 65535)
        return self


@dataclass(frozen=True)
class CannotServe(DaemonWarning):
    code = "cannot-serve-metrics"
    text = (
        "cannot serve on {address}, port {port}: {error}."
        " Choose another metrics_port or metrics_address"
    )

    address: Address
    port: int
    error: str


class MetricsPort:
    """A `WebServer` that follows a config. If it cannot listen, the daemon works without."""

    def __init__(self, respond: Callable[[str], Response]) -> None:
        self.warning: CannotServe | None = None
        self._respond = respond
        self._settings = MetricsSettings()
        self._server: WebServer | None = None

    def follow(self, settings: MetricsSettings) -> None:
        """Listen where the settings say, or nowhere if they have no port."""
        self._settings = settings
        address = settings.metrics_address
        port = settings.metrics_port
        if self._server and self._server.place != (address, port):
            self.close()
        self.warning = None
        if port and not self._server:
            try:
                self._server = WebServer(address, port, self._respond)
            except OSError as error:
                self.warning = CannotServe(address, port, str(error.strerror))
        if self._server:
            self._server.names = settings.metrics_names

    def retry(self) -> None:
        self.follow(self._settings)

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
