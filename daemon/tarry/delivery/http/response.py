"""Reads a response and decides the outcome of the attempt.

The status decides first. Only a 2xx response is also judged by its body: by `done_when`, or else
by whether the body says `"ok": false`. The server has accepted such a request, so a body that
cannot be read is never a reason to send it again. With `done_when` the command fails, and without
it the command is done and a warning is logged.
"""

import asyncio
import json
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

import structlog
from aiohttp import ClientResponse

from tarry.config.stream.post import Post
from tarry.core.durations import SECOND
from tarry.core.values import BadValueError
from tarry.delivery.http.connection import Exchange
from tarry.engine.commands.state import OUTPUT_BYTES, Attempt, Result
from tarry.logs import Throttle

if TYPE_CHECKING:
    from tarry.config.stream.expression import Expression

JUDGED_BYTES = 8 * 2**20  # The largest body that is judged, before and after decompression.
DRAINED_BYTES = 2**16  # How much of any other body is read, so that the connection can be reused.
DRAIN_TIME = 1.0  # Seconds to wait for a body that cannot change the outcome.
LONGEST_RETRY_AFTER = 10**9  # Seconds.
SHORTEST_SECRET = 6  # Shorter parts of a URL, such as "v4" or "zones", occur in ordinary text.

_INCOMPLETE = "is incomplete"
_TOO_LARGE = f"is larger than {JUDGED_BYTES // 2**20} MiB"

_TEMPORARY = frozenset([401, 408, 429, *range(500, 600)])
_PUBLIC_HEADERS = ("accept", "accept-encoding", "content-type", "user-agent")
_UNENCODED = ("", "identity", "none", "utf-8")  # The last two are common mistakes.
_GZIP = b"\x1f\x8b"  # How gzip starts. Some servers compress without saying so.
_STARTS_NOT_OK = re.compile(r'\{\s*"ok"\s*:\s*false')
_JSON = json.JSONDecoder(strict=False)  # Unlike msgspec, it accepts NaN and raw line breaks.

_warn = Throttle(structlog.get_logger().warning)


class _Body:
    """As much of a response's body as was read."""

    def __init__(self, data: bytes, encoding: str, problem: str = "") -> None:
        self.problem = problem  # Why `text` is not the whole body, if it is not.
        self.opaque = False  # Whether its Content-Encoding could not be undone.
        if data.startswith(_GZIP) or (data and encoding not in _UNENCODED):
            data = self._decompress(data, encoding)
        self.text = data.decode(json.detect_encoding(data), errors="replace").strip()

    def json(self) -> Any:
        """The parsed body. Raises ValueError if it is not JSON."""
        try:
            return _JSON.decode(self.text)
        except RecursionError:
            raise ValueError from None

    def is_whole_json(self) -> bool:
        """Whether it is a complete object or array, whatever its framing says."""
        if self.text.endswith(("}", "]")):
            with suppress(ValueError):
                self.json()
                return True
        return False

    def _decompress(self, data: bytes, encoding: str) -> bytes:
        # The first format is gzip or zlib. Some servers send "deflate" without either wrapper.
        formats = [32 + zlib.MAX_WBITS]
        if encoding == "deflate":
            formats.append(-zlib.MAX_WBITS)
        for window in formats:
            with suppress(zlib.error):
                stream = zlib.decompressobj(window)
                plain = stream.decompress(data, JUDGED_BYTES + 1)
                if len(plain) > JUDGED_BYTES:
                    self.problem = _TOO_LARGE
                elif not stream.eof or stream.unused_data:
                    self.problem = self.problem or _INCOMPLETE
                return plain[:JUDGED_BYTES]
        self.opaque = True
        self.problem = "has a Content-Encoding that Tarry cannot decode"
        return data


async def judge(
    attempt: Attempt, response: ClientResponse, exchange: Exchange, deadline: float
) -> Result:
    """The result of an attempt that got a response. `deadline` is on the event loop's clock."""
    post = attempt.stream.destination
    assert isinstance(post, Post)
    status = response.status
    body = await _read(response, exchange, post, deadline)
    output = _excerpt(body.text, post)
    if 200 <= status < 300:
        if post.done_when:
            failure = _check_done_when(post.done_when, status, body)
        else:
            failure = _check_ok(attempt, body)
        if failure:
            return Result("failed", f"HTTP {status}, but {failure}", output)
        return Result("done", "", output)
    if (
        status in _TEMPORARY
        or status in post.retry_on
        or (400 <= status < 600 and "Retry-After" in response.headers)
        or (status == 409 and attempt.after_silence)  # The earlier attempt is still in progress.
    ):
        return Result("retry", f"HTTP {status}", output, _retry_after(response))
    if 300 <= status < 400:
        return Result("failed", f"HTTP {status}: redirects are not followed", output)
    return Result("failed", f"HTTP {status}", output)


async def _read(response: ClientResponse, exchange: Exchange, post: Post, deadline: float) -> _Body:
    """Read the body. One that may change the outcome gets more room, and time until `deadline`."""
    encoding = response.headers.get("Content-Encoding", "").lower()
    data = bytearray()
    problem = await _read_more(response, data, DRAINED_BYTES)
    while problem and not exchange.misframed:
        body = _Body(bytes(data), encoding, problem)
        if problem in (_INCOMPLETE, _TOO_LARGE) or not _may_matter(response, post, body):
            return body
        if body.is_whole_json() or asyncio.get_running_loop().time() >= deadline:
            return body
        problem = await _read_more(response, data, JUDGED_BYTES)
    if exchange.misframed:
        raw = _Body(exchange.raw_body, encoding, "does not match its length or its chunks")
        if raw.is_whole_json() or not data:
            return raw
        problem = raw.problem
    return _Body(bytes(data), encoding, problem)


async def _read_more(response: ClientResponse, data: bytearray, limit: int) -> str:
    """Add to `data` for up to DRAIN_TIME. Returns why the body has not ended, or "" if it has."""
    content = response.content
    try:
        data += content.read_nowait()
        if not content.at_eof():
            async with asyncio.timeout(DRAIN_TIME):
                while len(data) <= limit and not content.at_eof():
                    data += await content.readany()
    except TimeoutError:
        return "did not arrive in time"
    except Exception:  # The status stands, however the body breaks.
        return _INCOMPLETE
    if len(data) > JUDGED_BYTES:
        return _TOO_LARGE
    return "" if content.at_eof() else "was not read to its end"


def _may_matter(response: ClientResponse, post: Post, start: _Body) -> bool:
    """Whether the rest of a body could change the outcome."""
    if not 200 <= response.status < 300:
        return False
    if post.done_when:
        return not post.done_when.fields.isdisjoint(("body", "@"))
    if start.text:
        return start.text.startswith("{")
    return "json" in response.headers.get("Content-Type", "").lower()


def _check_ok(attempt: Attempt, body: _Body) -> str | None:
    """Why the command has failed under the default rule, if it has."""
    failure = 'the response says "ok": false'
    problem = body.problem
    if body.text.startswith("{"):
        try:
            document, _ = _JSON.raw_decode(body.text)
        except (ValueError, RecursionError):
            if _STARTS_NOT_OK.match(body.text):
                return failure
            problem = problem or "is not valid JSON"
        else:
            return failure if document.get("ok") is False else None
    elif body.text and not body.opaque:
        return None
    if problem:
        _warn(
            "command counted as done by its status alone",
            stream=attempt.stream.name,
            command=attempt.command_id,
            reason=f"the response's body {problem}",
        )
    return None


class _Unreadable(dict[str, Any]):
    """The input of `done_when` when the body cannot be used. The status alone may still decide."""

    def __init__(self, status: int, problem: str) -> None:
        super().__init__(status=status, body=None)
        self._problem = problem

    def __getitem__(self, name: str) -> Any:
        if name == "body":
            raise BadValueError(f"the body {self._problem}")
        return super().__getitem__(name)


def _check_done_when(done_when: "Expression", status: int, body: _Body) -> str | None:
    """Why the command has failed under `done_when`, if it has."""
    try:
        return None if _holds(done_when, status, body) else "done_when is false"
    except BadValueError as error:
        return f"done_when cannot judge the response: {error}"


def _holds(done_when: "Expression", status: int, body: _Body) -> bool:
    """Evaluate `done_when`. Raises BadValueError if the response does not allow an answer."""
    if body.problem and not body.is_whole_json():
        return done_when.holds(_Unreadable(status, body.problem))
    try:
        document = body.json()
    except ValueError:
        pass
    else:
        return done_when.holds({"status": status, "body": document})
    # Text can be compared or searched. But it has no fields, so `!body.errors` must not be true
    # of a proxy's login page.
    if "body" in done_when.whole_fields:
        holds = done_when.holds({"status": status, "body": body.text})
        if not done_when.missed_a_field:
            return holds
    return done_when.holds(_Unreadable(status, "is not JSON" if body.text else "is empty"))


def _retry_after(response: ClientResponse) -> int:
    """The requested pause in microseconds. A date is compared with the server's own clock."""
    asked = response.headers.get("Retry-After", "")
    try:
        seconds = float(asked)
    except ValueError:
        now = _date(response.headers.get("Date", "")) or datetime.now(UTC)
        seconds = ((_date(asked) or now) - now).total_seconds()
    return round(min(seconds, LONGEST_RETRY_AFTER) * SECOND) if seconds > 0 else 0


def _date(text: str) -> datetime | None:
    try:
        date = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)


def _excerpt(text: str, post: Post) -> str:
    """The start of a body, with secrets masked, since a server may say "Cannot POST /s3cr3t"."""
    if not text:
        return ""
    text = text[: 2 * OUTPUT_BYTES]  # Mask before the final cut, which might split a secret.
    secrets = {form for secret in _secrets(post) for form in (secret, unquote(secret))}
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text.encode(errors="replace")[:OUTPUT_BYTES].decode(errors="ignore")


def _secrets(post: Post) -> Iterator[str]:
    """Each part of the URL and the headers that may be a secret by itself."""
    url = urlsplit(post.url_template)
    login = url.netloc.rpartition("@")[0]
    if login:
        yield from (*login.split(":", 1), post.login)
    yield from re.split(r"/|\{\w+\}", url.path)
    yield from (pair.split("=", 1)[-1] for pair in url.query.split("&"))
    for name, value in post.secret_headers.items():
        if name.lower() not in _PUBLIC_HEADERS:
            yield from (value, *value.split()[1:])  # A token may be quoted without its "Bearer".
