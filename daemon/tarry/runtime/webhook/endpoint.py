"""Authenticates, reads and answers each request. `POST /a/b` is a request on the topic `a/b`."""

import binascii
import hmac
from base64 import b64decode
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from hashlib import sha256
from urllib.parse import unquote, unquote_to_bytes

import structlog
from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from tarry.config.settings import Secret, Settings, Webhook
from tarry.logs import Throttle
from tarry.monitor.view import View
from tarry.runtime.webhook.listener import RETRY_AFTER, Listener
from tarry.runtime.webhook.relay import RefusedError, Relay

BODY_BYTES = 2**20
ALL_BODIES_BYTES = 32 * 2**20

_SENDING = ("POST", "PUT")
_CHECKING = ("GET", "HEAD")  # Some senders test a URL with these before they use it.
_HEADERS = {
    401: {"WWW-Authenticate": 'Basic realm="tarry"'},  # wget sends a password only when asked.
    405: {"Allow": ", ".join([*_SENDING, *_CHECKING])},
    503: {"Retry-After": str(RETRY_AFTER)},
}
_WAYS = (
    "give it as a bearer token, as a password, as ?token=, in X-Gitlab-Token, "
    "or as the key of X-Hub-Signature-256"
)

log = structlog.get_logger()


class Endpoint:
    """The webhook of one process."""

    def __init__(self, settings: Webhook, view: View) -> None:
        self.relay = Relay(view)
        self.listener = Listener(self._answer)
        self._view = view
        self._token = settings.token
        self._held = 0  # The total size of the bodies in memory.
        self._warn = Throttle(log.warning)

    @property
    def problem(self) -> str | None:
        trouble = self.relay.trouble
        return f"webhook: {trouble}" if trouble else None

    def reload(self, settings: Settings) -> None:
        self.relay.update_streams(settings.streams)
        if settings.webhook:
            self._token = settings.webhook.token

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        body, topic = bytearray(), ""
        try:
            await self._admit(request, body)
            if request.method in _CHECKING:
                return _response(request, 200, "the token is valid; use POST or PUT for a request")
            # Only now may the path be logged. Without a valid token, it may be a misplaced one.
            topic = _topic(request)
            self.listener.protect(request.protocol)
            await self.relay.publish(topic, _payload(request, bytes(body)))
        except RefusedError as refusal:
            return self._refuse(request, refusal, topic)
        except Exception:  # A fault here must not stop the batching.
            log.exception("the webhook cannot answer")
            return self._refuse(request, RefusedError(500, "see Tarry's log"), topic)
        finally:
            self._held -= len(body)
        return _response(request, 202, "accepted")

    def _refuse(self, request: web.BaseRequest, refusal: RefusedError, topic: str) -> web.Response:
        facts = {"status": refusal.status, "reason": str(refusal), "peer": request.remote}
        if topic:
            facts["topic"] = topic[:256]
        self._warn("webhook refused", **facts)
        if request.method in _SENDING:  # A crawler or a proxy's probe has no request to lose.
            refusal.count(self._view, topic)
        return _response(request, refusal.status, str(refusal))

    async def _admit(self, request: web.BaseRequest, body: bytearray) -> None:
        """Check the token and read the body. A refusal that needs only the headers comes first."""
        headers = request.headers
        if request.method not in (*_SENDING, *_CHECKING):
            raise RefusedError(405, "use POST or PUT")
        offered = [*_offered_tokens(request)]
        trusted = any(_matches(self._token, given) for given in offered)
        signature = headers.get("X-Hub-Signature-256", "")
        if not (trusted or signature):
            raise RefusedError(401, f"the token is {'wrong' if offered else 'missing'}; {_WAYS}")
        _check_size(request.content_length or 0)
        if headers.get("Content-Encoding", "identity").lower() != "identity":
            raise RefusedError(415, "the body must not be compressed")
        await self._read(request, body)
        if not (trusted or _signs(self._token, signature, bytes(body))):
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
        # aiohttp raises RuntimeError if the connection closes before the first read.
        except (OSError, RuntimeError, HttpProcessingError, web.RequestPayloadError):
            raise RefusedError(400, "the body is broken, or did not arrive in time") from None


def _offered_tokens(request: web.BaseRequest) -> Iterator[bytes]:
    """Each value that the request may mean as the token. A proxy may add a login of its own."""
    if "Authorization" in request.headers:
        yield _authorization_token(request.headers["Authorization"])
    if "X-Gitlab-Token" in request.headers:
        yield _as_bytes(request.headers["X-Gitlab-Token"].strip())
    for parameter in _as_bytes(request.rel_url.raw_query_string).split(b"&"):
        name, _, value = parameter.partition(b"=")
        if name == b"token":
            # A library writes a space as +, but a person pastes a token without encoding it.
            yield unquote_to_bytes(value.replace(b"+", b" "))
            yield unquote_to_bytes(value)
            yield value
            break


def _authorization_token(header: str) -> bytes:
    """The bearer token or the password in an Authorization header, or nothing."""
    scheme, _, rest = header.partition(" ")
    credentials = _as_bytes(rest.strip())
    if scheme.lower() == "bearer":
        return credentials
    if scheme.lower() == "basic":
        with suppress(binascii.Error):
            return b64decode(credentials).partition(b":")[2]
    return b""


def _matches(token: Secret, given: bytes) -> bool:
    """Compare digests in constant time, which also hides the token's length."""
    expected = sha256(token.text.encode()).digest()
    return bool(given) and hmac.compare_digest(sha256(given).digest(), expected)


def _signs(token: Secret, signature: str, body: bytes) -> bool:
    """Whether an X-Hub-Signature-256 header was made from the token and the body."""
    expected = hmac.new(token.text.encode(), body, sha256).hexdigest()
    return hmac.compare_digest(_as_bytes(signature.strip().lower()), f"sha256={expected}".encode())


def _as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _check_size(size: int) -> None:
    if size > BODY_BYTES:
        raise RefusedError(413, f"the body has more than {BODY_BYTES} bytes")


def _topic(request: web.BaseRequest) -> str:
    """The decoded path without its first slash. The query is never part of the topic."""
    path = request.rel_url.raw_path.removeprefix("/")
    if "%2f" in path.lower():  # Decoding it would shift the later levels of the topic.
        raise RefusedError(422, "a level of a topic cannot hold a slash, so %2F cannot be used")
    return unquote(path, errors="surrogateescape")


def _payload(request: web.BaseRequest, body: bytes) -> bytes:
    """The request's payload. By default, GitHub wraps its JSON in a form field."""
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
    """Start listening. Requests are accepted while `relay.run` runs."""
    endpoint = Endpoint(settings, view)
    async with endpoint.listener.listening(settings.listen):
        yield endpoint
