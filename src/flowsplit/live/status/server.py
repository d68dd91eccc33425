"""Serves the metrics and the live page. Nothing that it serves can change anything."""

import json
from http import HTTPStatus
from pathlib import Path

from flowsplit.linux import prometheus
from flowsplit.linux.webserver import Response, WebServer, refusal
from flowsplit.live.config.model import Config
from flowsplit.live.status.history import History
from flowsplit.live.status.metrics import exposition
from flowsplit.live.status.state import State

_FILES = {"/": ("page.html", "text/html"), "/page.js": ("page.js", "text/javascript")}


class StatusServer:
    """Serves whatever was last put in `state`. If it cannot listen, the router works without."""

    def __init__(self) -> None:
        self.state: State | None = None
        self.history = History()
        self.problem = ""
        self._server: WebServer | None = None

    def follow(self, config: Config) -> None:
        """Listen where `config` says. Call it again to retry."""
        address = config.metrics_address
        port = config.metrics_port
        if self._server and self._server.place != (address, port):
            self.close()
        self.problem = ""
        try:
            if port and not self._server:
                self._server = WebServer(address, port, self._respond)
        except OSError as error:
            self.problem = (
                f"cannot serve the page and the metrics on {address}, port {port}:"
                f" {error.strerror}. Choose another metrics_port or metrics_address"
            )
        if self._server:
            self._server.names = config.metrics_names

    def close(self) -> None:
        if self._server:
            self._server.close()
        self._server = None

    def _respond(self, page: str) -> Response:
        if (state := self.state) is None:
            return refusal(HTTPStatus.SERVICE_UNAVAILABLE)
        if page == "/metrics":
            return Response(exposition(state), prometheus.CONTENT_TYPE)
        if page == "/page.json":
            return Response(json.dumps(self.history.document(state)), "application/json")
        if page not in _FILES:
            return refusal(HTTPStatus.NOT_FOUND)
        name, kind = _FILES[page]
        return Response(Path(__file__).with_name(name).read_text(encoding="utf-8"), kind)
