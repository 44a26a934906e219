"""The HTTP client behind `post`.

A URL or a header may be a secret, and the library's errors quote both. So no text of theirs gets
into a result: each cause is put in our own words. An answer may quote them too, and is masked.
"""

import os
import socket
import ssl
import zlib
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from ipaddress import ip_address
from pathlib import Path
from string import punctuation
from urllib.parse import quote, urlsplit
from urllib.request import getproxies_environment, proxy_bypass

import aiohttp
import anyio
from aiohttp.abc import AbstractResolver, ResolveResult
from multidict import CIMultiDict
from yarl import URL

from tarry.config.stream.post import Post
from tarry.core.durations import SECOND
from tarry.delivery.http.response import masked
from tarry.engine.commands.attempt import OUTPUT_BYTES, Attempt, Result
from tarry.tasks import in_thread

ANSWER_BYTES = 65_536  # read so that the connection can be used again; past it, it is closed
ANSWER_TIME = 1.0  # seconds for an answer's body, once its status has decided the outcome
HEADER_BYTES = 65_536  # in one header of an answer
LONGEST_RETRY_AFTER = 10**9  # seconds


class HttpClient:
    """A pool of connections with no limit of its own, so that no stream waits for another."""

    def __init__(self) -> None:
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, resolver=_Resolver()),
            timeout=aiohttp.ClientTimeout(),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            max_field_size=HEADER_BYTES,
        )
        self._proxies = getproxies_environment()
        self._contexts: dict[Path | None, tuple[int, ssl.SSLContext]] = {}
        self._loading = anyio.Lock()

    async def close(self) -> None:
        await self._session.close()

    async def post(self, attempt: Attempt, begun: Callable[[], None]) -> Result:
        post = attempt.stream.destination
        assert isinstance(post, Post)
        try:
            url = _as_written(post.url(attempt.key))
            try:
                tls = await self._tls(post.ca_file) if url.scheme == "https" else None
            except OSError as error:
                return Result("retry", f"cannot use ca_file: {_in_words(error)}")
            begun()
            with anyio.fail_after(attempt.stream.timeout / SECOND):
                answer = await self._session.post(
                    url,
                    data=attempt.body,
                    headers=_headers(attempt),
                    allow_redirects=False,
                    ssl=tls or True,
                    proxy=self._proxy(url),
                )
        except (aiohttp.ClientError, OSError) as error:
            return Result("retry", _cause(error))
        except ValueError:
            return Result("failed", "the URL or a header cannot be sent")
        try:
            start = masked(await _start_of(answer), post)
            return _result(answer, start.encode()[:OUTPUT_BYTES].decode(errors="ignore"))
        finally:
            answer.release()

    async def _tls(self, ca_file: Path | None) -> ssl.SSLContext:
        """Made again when the file changes, so that a renewed authority needs no restart."""
        changed = os.stat(ca_file).st_ctime_ns if ca_file else 0  # noqa: PTH116
        async with self._loading:
            if ca_file not in self._contexts or self._contexts[ca_file][0] != changed:
                context = await in_thread(lambda: ssl.create_default_context(cafile=ca_file))
                # Python 3.13 turns this on, and so refuses most home-made authorities.
                context.verify_flags &= ~ssl.VERIFY_X509_STRICT
                self._contexts[ca_file] = changed, context
        return self._contexts[ca_file][1]

    def _proxy(self, url: URL) -> str | None:
        """The proxy that the environment names. This machine is always reached directly."""
        proxy, host = self._proxies.get(url.scheme), url.raw_host or ""
        if not proxy or host == "localhost" or proxy_bypass(f"{host}:{url.port}"):
            return None
        with suppress(ValueError):
            if ip_address(host).is_loopback:
                return None
        return proxy if "://" in proxy else f"http://{proxy}"


class _Resolver(AbstractResolver):
    """Name lookups in threads of their own: one that hangs delays no other, nor the exit."""

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        routes = await in_thread(lambda: socket.getaddrinfo(host, port, family, socket.SOCK_STREAM))
        numeric = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV
        return [
            ResolveResult(
                hostname=host,
                host=socket.getnameinfo(peer, numeric)[0],
                port=port,
                family=kind,
                proto=proto,
                flags=socket.AI_NUMERICHOST | socket.AI_NUMERICSERV,
            )
            for kind, _, proto, _, peer in routes
        ]

    async def close(self) -> None:
        return


def _as_written(url: str) -> URL:
    """Left to itself, the library would decode a key's %2E%2E, and then climb the path."""
    scheme, authority, path, query, _ = urlsplit(url)
    target = quote(f"{path or '/'}{'?' if query else ''}{query}", safe=punctuation)
    origin = URL(f"{scheme}://{authority.rpartition('@')[2]}")
    return URL(f"{origin}{target}", encoded=True)


def _headers(attempt: Attempt) -> CIMultiDict[str]:
    post = attempt.stream.destination
    assert isinstance(post, Post)
    headers = CIMultiDict(post.secret_headers)
    kind = "application/json" if attempt.is_json else "text/plain; charset=utf-8"
    headers.setdefault("Content-Type", kind)
    headers.setdefault("Accept-Encoding", "identity")
    headers.setdefault("User-Agent", "tarry")
    if login := post.login:  # the library could send only Latin-1
        headers["Authorization"] = f"Basic {login}"
    headers["Idempotency-Key"] = attempt.command_id
    return headers


async def _start_of(answer: aiohttp.ClientResponse) -> str:
    """More than is kept, so that no secret is cut short before it is masked."""
    body = bytearray()
    with anyio.move_on_after(ANSWER_TIME), suppress(Exception):  # whatever breaks, the status holds
        while len(body) < ANSWER_BYTES and (chunk := await answer.content.read(ANSWER_BYTES)):
            body += chunk
    start = bytes(body[: 2 * OUTPUT_BYTES])
    if answer.headers.get("Content-Encoding", "").lower() in ("gzip", "deflate"):
        with suppress(zlib.error):
            start = zlib.decompressobj(32 + zlib.MAX_WBITS).decompress(body, 2 * OUTPUT_BYTES)
    return start.decode(errors="replace").strip()


def _result(answer: aiohttp.ClientResponse, output: str) -> Result:
    status = answer.status
    if 200 <= status < 300:
        return Result("done", "", output)
    if status in (401, 408, 429) or 500 <= status < 600:
        return Result("retry", f"HTTP {status}", output, _retry_after(answer))
    hint = ": redirects are not followed" if 300 <= status < 400 else ""
    return Result("failed", f"HTTP {status}{hint}", output)


def _retry_after(answer: aiohttp.ClientResponse) -> int:
    """Microseconds. A date is read by the server's own clock, where the answer shows that."""
    asked = answer.headers.get("Retry-After", "")
    try:
        seconds = float(asked)
    except ValueError:
        now = _date(answer.headers.get("Date", "")) or datetime.now(UTC)
        seconds = ((_date(asked) or now) - now).total_seconds()
    return round(min(seconds, LONGEST_RETRY_AFTER) * SECOND) if seconds > 0 else 0


def _date(text: str) -> datetime | None:
    try:
        date = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)


def _cause(error: Exception) -> str:
    match error:
        case TimeoutError():
            return "timed out"
        case aiohttp.ClientConnectorCertificateError(certificate_error=refusal):
            words = getattr(refusal, "verify_message", "")
            return f"untrusted certificate: {words.partition(',')[0]}"  # the host comes after it
        case aiohttp.ClientSSLError():
            return f"the TLS handshake failed: {_in_words(error.os_error)}"
        case aiohttp.ClientConnectorDNSError():
            return "no connection: the host's name is not found"
        case aiohttp.ClientProxyConnectionError():
            return f"no connection to the proxy: {_in_words(error.os_error)}"
        case aiohttp.ClientConnectorError():
            return f"no connection: {_in_words(error.os_error)}"
        case aiohttp.ClientHttpProxyError():
            return f"HTTP {error.status} from the proxy"
        case aiohttp.ClientResponseError():
            return "the answer is not valid HTTP"
        case aiohttp.InvalidURL() | aiohttp.NonHttpUrlClientError():
            return "the URL, or that of the proxy, is not valid"
    return "the connection was lost before an answer"


def _in_words(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return (getattr(error, "reason", None) or "TLS error").lower().replace("_", " ")
    return os.strerror(error.errno).lower() if error.errno else "no address answers"
