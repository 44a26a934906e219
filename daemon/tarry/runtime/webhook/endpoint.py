"""What the webhook answers: `POST /a/b` is a request on the topic `a/b`."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from urllib.parse import unquote, unquote_to_bytes

import structlog
from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from tarry.config.settings import Settings, Webhook
from tarry.logs import Throttle
from tarry.monitor.view import View
from tarry.runtime.webhook.listener import RETRY_AFTER, Listener
from tarry.runtime.webhook.refusal import RefusedError
from tarry.runtime.webhook.relay import Relay
from tarry.runtime.webhook.token import authorizes, signs

BODY_BYTES = 2**20
ALL_BODIES_BYTES = 32 * 2**20

_HEADERS = {
    401: {"WWW-Authenticate": 'Basic realm="tarry"'},  # wget shows a password only when asked
    405: {"Allow": "POST"},
    503: {"Retry-After": str(RETRY_AFTER)},
}
_WAYS = "give it as a bearer token, as a password, or as the key of X-Hub-Signature-256"

log = structlog.get_logger()


class Endpoint:
    """The webhook of one process."""

    def __init__(self, settings: Webhook, view: View) -> None:
        self.relay = Relay(view)
        self.listener = Listener(self._answer)
        self._view = view
        self._token = settings.token
        self._held = 0  # bytes of the bodies in hand
        self._warn = Throttle(log.warning)

    @property
    def problem(self) -> str | None:
        return f"webhook: {trouble}" if (trouble := self.relay.trouble) else None

    def reload(self, settings: Settings) -> None:
        self.relay.follow(settings.streams)
        if settings.webhook:
            self._token = settings.webhook.token

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        body, topic = bytearray(), ""
        try:
            await self._admit(request, body)
            topic = _topic(request)  # not before: a stranger's path may be a misplaced token
            with self.listener.sparing(request.protocol):
                await self.relay.publish(topic, _payload(request, bytes(body)))
        except RefusedError as refusal:
            return self._refuse(request, refusal, topic)
        except Exception:  # a fault here must not stop the batching
            log.exception("the webhook cannot answer")
            return self._refuse(request, RefusedError(500, "see Tarry's log"), topic)
        finally:
            self._held -= len(body)
        return _response(request, 202, "accepted")

    def _refuse(self, request: web.BaseRequest, refusal: RefusedError, topic: str) -> web.Response:
        status, reason, known = (
            refusal.status,
            str(refusal),
            {"topic": topic[:256]} if topic else {},
        )
        self._warn("webhook refused", status=status, reason=reason, peer=request.remote, **known)
        if request.method == "POST":  # a crawler or a proxy's probe has no request to lose
            refusal.count(self._view, topic)
        return _response(request, status, reason)

    async def _admit(self, request: web.BaseRequest, body: bytearray) -> None:
        """Check the token and read the body. What the headers can decide needs no body."""
        headers = request.headers
        if request.method != "POST":
            raise RefusedError(405, "only POST is taken")
        trusted = authorizes(self._token, headers.get("Authorization", ""))
        signature = headers.get("X-Hub-Signature-256", "")
        if not (trusted or signature):
            wrong = "Authorization" in headers
            raise RefusedError(401, f"the token is {'wrong' if wrong else 'missing'}; {_WAYS}")
        _check_size(request.content_length or 0)
        if headers.get("Content-Encoding", "identity").lower() != "identity":
            raise RefusedError(415, "the body must not be compressed")
        await self._read(request, body)
        if not (trusted or signs(self._token, signature, bytes(body))):
            raise RefusedError(401, "X-Hub-Signature-256 does not match the token and the body")

    async def _read(self, request: web.BaseRequest, body: bytearray) -> None:
        asks_first = request.headers.get("Expect", "").lower() == "100-continue"
        try:
            if asks_first and request.version >= HttpVersion11:
                await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            while chunk := await request.content.readany():
                _check_size(len(body) + len(chunk))
                if self._held + len(chunk) > ALL_BODIES_BYTES:
                    raise RefusedError(503, "too many bodies are arriving at once")
                self._held += len(chunk)
                body += chunk
        # aiohttp raises RuntimeError where the connection has gone before the first read.
        except (OSError, RuntimeError, HttpProcessingError, web.RequestPayloadError):
            raise RefusedError(400, "the body is broken, or did not arrive in time") from None


def _check_size(size: int) -> None:
    if size > BODY_BYTES:
        raise RefusedError(413, f"the body has more than {BODY_BYTES} bytes")


def _topic(request: web.BaseRequest) -> str:
    """The path, decoded, without its first slash. The query is no part of it."""
    path = request.rel_url.raw_path.removeprefix("/")
    if "%2f" in path.lower():  # decoded, it would move the levels after it into the key
        raise RefusedError(422, "a level of a topic cannot hold a slash, so %2F cannot be used")
    return unquote(path, errors="surrogateescape")


def _payload(request: web.BaseRequest, body: bytes) -> bytes:
    """The body. Unless it is told otherwise, GitHub wraps its JSON in a form."""
    is_form = request.content_type == "application/x-www-form-urlencoded"
    if is_form and "X-GitHub-Event" in request.headers and body.startswith(b"payload="):
        return unquote_to_bytes(body.removeprefix(b"payload=").replace(b"+", b" "))
    return body


def _response(request: web.BaseRequest, status: int, text: str) -> web.Response:
    response = web.Response(
        status=status,
        body=f"{text}\n".encode(errors="backslashreplace"),
        content_type="text/plain",
        charset="utf-8",
        headers={"Server": "tarry", "X-Content-Type-Options": "nosniff"} | _HEADERS.get(status, {}),
    )
    if not request.content.at_eof():
        response.force_close()
    return response


@asynccontextmanager
async def open_webhook(settings: Webhook, view: View) -> AsyncIterator[Endpoint]:
    """Listen. Requests are taken while `relay.run` runs."""
    endpoint = Endpoint(settings, view)
    async with endpoint.listener.listening(settings.listen):
        yield endpoint
