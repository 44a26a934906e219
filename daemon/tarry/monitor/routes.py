"""What each HTTP path answers."""

from collections.abc import Mapping

import msgspec
from prometheus_client import generate_latest

from tarry.monitor.http import Response, Routes
from tarry.monitor.metrics import registry
from tarry.monitor.status import status
from tarry.monitor.view import View

_STUCK = "the scheduling loop is stuck"


def routes(view: View) -> Routes:
    metrics = registry(view)

    def verdict(problem: str | None) -> Response:
        return Response(f"{problem or 'ok'}\n".encode(), status=503 if problem else 200)

    def api_status(_query: Mapping[str, str]) -> Response:
        return Response(msgspec.json.encode(status(view)), "application/json")

    return {
        "/healthz": lambda _: verdict(None if view.healthy else _STUCK),
        "/readyz": lambda _: verdict(view.work.problem if view.healthy else _STUCK),
        "/metrics": lambda _: Response(
            generate_latest(metrics), "text/plain; version=0.0.4; charset=utf-8"
        ),
        "/api/status": api_status,
    }
