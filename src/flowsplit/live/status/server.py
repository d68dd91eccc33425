"""Serves the metrics and the live page. Nothing that it serves can change anything."""

import json
from http import HTTPStatus
from pathlib import Path

from flowsplit.live.config.model import Config
from flowsplit.live.status.history import History
from flowsplit.live.status.metrics import exposition
from flowsplit.live.status.state import State
from flowsplit.service import prometheus
from flowsplit.service.webserver import MetricsPort, Response, refusal

_FILES = {"/": ("page.html", "text/html"), "/page.js": ("page.js", "text/javascript")}


class StatusServer:
    """Serves whatever was last put in `state`."""

    def __init__(self) -> None:
        self.state: State | None = None
        self.history = History()
        self.port = MetricsPort(self._respond)

    def follow(self, config: Config) -> None:
        self.port.follow(config)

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
