"""Builds and sends the request for one attempt.

A URL or a header may be a secret, and aiohttp's errors quote both. So their text never gets into a
result, and `_cause` describes each error in our own words.
"""

import asyncio
import os
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from ipaddress import ip_address, ip_network
from pathlib import Path
from string import punctuation
from urllib.parse import quote, urlsplit
from urllib.request import getproxies_environment

import aiohttp
import anyio
from multidict import CIMultiDict
from yarl import URL

from tarry.config.stream.post import Post
from tarry.core.durations import SECOND
from tarry.delivery.http.connection import Connector, Exchange, current_exchange
from tarry.delivery.http.response import judge
from tarry.engine.commands.state import Attempt, Result
from tarry.mqtt.failures import in_words
from tarry.mqtt.transport import verifying_context
from tarry.tasks import in_thread


class HttpClient:
    """The connections, TLS contexts and proxy settings that all streams share."""

    def __init__(self) -> None:
        self._session = aiohttp.ClientSession(
            connector=Connector(),
            timeout=aiohttp.ClientTimeout(),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
        )
        self._proxies = getproxies_environment()
        self._contexts: dict[Path | None, tuple[int, ssl.SSLContext]] = {}
        self._loading = anyio.Lock()

    async def close(self) -> None:
        await self._session.close()

    async def send(self, attempt: Attempt, begun: Callable[[], None]) -> Result:
        """Make one request, and decide what its response means for the command."""
        post = attempt.stream.destination
        assert isinstance(post, Post)
        exchange = Exchange()
        current_exchange.set(exchange)
        try:
            url = _as_written(post.url(attempt.key))
            try:
                tls = await self._tls(post.ca_file) if url.scheme == "https" else None
            except OSError as error:
                return Result("retry", f"cannot use ca_file: {_in_words(error)}")
            begun()
            deadline = anyio.current_time() + attempt.stream.timeout / SECOND
            async with asyncio.timeout_at(deadline):
                response = await self._session.request(
                    post.method,
                    url,
                    data=attempt.body if post.sends_body else None,
                    headers=_headers(attempt, post),
                    allow_redirects=False,
                    ssl=tls or True,
                    proxy=self._proxy(url),
                )
        except (aiohttp.ClientError, OSError) as error:
            return Result("retry", _cause(error), silent=exchange.connected)
        except ValueError:
            return Result("failed", "the URL or a header cannot be sent")
        try:
            return await judge(attempt, response, exchange, deadline)
        finally:
            response.release()

    async def _tls(self, ca_file: Path | None) -> ssl.SSLContext:
        """The TLS context. It is rebuilt when the file changes, so renewal needs no restart."""
        changed = os.stat(ca_file).st_ctime_ns if ca_file else 0  # noqa: PTH116
        async with self._loading:
            if ca_file not in self._contexts or self._contexts[ca_file][0] != changed:
                context = await in_thread(lambda: verifying_context(ca_file))
                self._contexts[ca_file] = changed, context
        return self._contexts[ca_file][1]

    def _proxy(self, url: URL) -> str | None:
        """The proxy that the environment names for this URL, if any."""
        proxy = self._proxies.get(url.scheme)
        if not proxy or is_direct(url.raw_host or "", url.port, self._proxies.get("no", "")):
            return None
        return proxy if "://" in proxy else f"http://{proxy}"


@lru_cache(maxsize=256)
def is_direct(host: str, port: int | None, no_proxy: str) -> bool:
    """Whether a host is reached without the proxy. This machine always is.

    As with curl, `no_proxy` lists domains, addresses and address ranges, and a name is not resolved
    to compare it with a range. An entry may also have a port.
    """
    host = host.lower().rstrip(".")
    for entry in ["localhost", "127.0.0.0/8", "::1", *no_proxy.lower().replace(",", " ").split()]:
        if entry.count(":") == 1 or "]:" in entry:
            entry = entry.removesuffix(f":{port}")
        if entry == "*" or _covers(entry.replace("[", "").replace("]", ""), host):
            return True
    return False


def _covers(entry: str, host: str) -> bool:
    """Whether one entry of `no_proxy` includes the host."""
    try:
        address = ip_address(host)
    except ValueError:
        domain = entry.removeprefix("*.").strip(".")
        return host == domain or host.endswith(f".{domain}")
    with suppress(ValueError):
        return address in ip_network(entry, strict=False)
    return False


@lru_cache(maxsize=64)
def _as_written(url: str) -> URL:
    """The URL with its escapes intact. aiohttp would decode a key's %2E%2E and climb the path."""
    scheme, authority, path, query, _ = urlsplit(url)
    target = path or "/"
    if query:
        target += f"?{query}"
    origin = URL(f"{scheme}://{authority.rpartition('@')[2]}")
    return URL(f"{origin}{quote(target, safe=punctuation)}", encoded=True)


def _headers(attempt: Attempt, post: Post) -> CIMultiDict[str]:
    headers = CIMultiDict(post.headers)
    headers.update(attempt.headers)
    headers.update(post.secret_headers)
    if post.sends_body:
        kind = "application/json" if attempt.is_json else "text/plain; charset=utf-8"
        headers.setdefault("Content-Type", kind)
    headers.setdefault("Accept-Encoding", "identity")
    headers.setdefault("User-Agent", "tarry")
    if post.login:  # aiohttp's own basic authentication is limited to Latin-1.
        headers["Authorization"] = f"Basic {post.login}"
    headers["Idempotency-Key"] = _idempotency_key(attempt)
    return headers


def _idempotency_key(attempt: Attempt) -> str:
    """The command's id, with a suffix if a config change has changed its body since it was sent.

    A server that checks keys refuses one that comes back with another body, or replays its old
    response. Under the same key, a corrected body would never take effect.
    """
    if attempt.revision:
        return f"{attempt.command_id}-{attempt.revision}"
    return attempt.command_id


def _cause(error: Exception) -> str:
    match error:
        case TimeoutError():
            return "timed out"
        case aiohttp.ClientConnectorCertificateError(certificate_error=refusal):
            words = getattr(refusal, "verify_message", "")
            return f"untrusted certificate: {words.partition(',')[0]}"  # The rest names the host.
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
            return "the response is not valid HTTP"
        case aiohttp.InvalidURL() | aiohttp.NonHttpUrlClientError():
            return "the URL, or that of the proxy, is not valid"
    return "the connection was lost before a response"


def _in_words(error: OSError) -> str:
    return in_words(error, fallback="no address answers")  # The error's own text may quote the URL.
