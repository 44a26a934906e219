"""The monitor's HTTP routes."""

from collections.abc import Callable, Mapping
from importlib.resources import files
from pathlib import PurePath

import msgspec

from tarry.monitor.http import Response, Routes
from tarry.monitor.live import live
from tarry.monitor.metrics import Scraper
from tarry.monitor.status import status
from tarry.monitor.view import View

_STUCK = "the scheduling loop is stuck"
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}


def routes(view: View) -> Routes:
    scraper = Scraper(view)

    def verdict(problem: str | None) -> Response:
        return Response(f"{problem or 'ok'}\n".encode(), status=503 if problem else 200)

    async def metrics(_: Mapping[str, str]) -> Response:
        return Response(await scraper.text(), "text/plain; version=0.0.4; charset=utf-8")

    def live_json(query: Mapping[str, str]) -> Response:
        page = query.get("page", "0")
        if not page.isdecimal() or len(page) > 6:
            return Response(b"page must be a whole number of up to 6 digits\n", status=400)
        return _json(live(view, int(page)))

    return {
        "/healthz": lambda _: verdict(None if view.healthy else _STUCK),
        "/readyz": lambda _: verdict(view.problem if view.healthy else _STUCK),
        "/metrics": metrics,
        "/api/status": lambda _: _json(status(view)),
        "/page/live.json": live_json,
        **_page_files(),
    }


def _json(value: object) -> Response:
    return Response(msgspec.json.encode(value), "application/json")


def _page_files() -> Routes:
    """Read the page's files once, so that an upgrade cannot pair a new page with an old daemon."""

    def always(response: Response) -> Callable[[Mapping[str, str]], Response]:
        return lambda _: response

    found = {}
    for file in files("tarry.monitor").joinpath("page").iterdir():
        content_type = _TYPES.get(PurePath(file.name).suffix)
        if content_type:
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            found[path] = always(Response(file.read_bytes(), content_type))
    return found
