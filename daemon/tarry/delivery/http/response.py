"""Masking a URL and headers where an answer repeats them, as in "Cannot POST /hooks/s3cr3t"."""

import re
from collections.abc import Iterator
from urllib.parse import unquote, urlsplit

from tarry.config.stream.post import Post

SHORTEST = 6  # characters. A shorter piece, such as "v4" or "zones", is in many an innocent text

_PUBLIC_HEADERS = ("accept", "accept-encoding", "content-type", "user-agent")


def masked(text: str, post: Post) -> str:
    if text:
        pieces = {it for piece in _pieces(post) for it in (piece, unquote(piece))}
        for piece in sorted(pieces, key=len, reverse=True):
            if len(piece) >= SHORTEST:
                text = text.replace(piece, "***")
    return text


def _pieces(post: Post) -> Iterator[str]:
    """Each part that may be a secret by itself."""
    url = urlsplit(post.url_template)
    if login := url.netloc.rpartition("@")[0]:
        yield from (*login.split(":", 1), post.login)
    yield from re.split(r"/|\{\w+\}", url.path)
    yield from (pair.split("=", 1)[-1] for pair in url.query.split("&"))
    for name, value in post.secret_headers.items():
        if name.lower() not in _PUBLIC_HEADERS:
            yield from (value, *value.split()[1:])  # a token may be quoted without its "Bearer"
