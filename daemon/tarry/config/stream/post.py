"""A stream's `post`: its URL and headers. Either may be a secret, so no message repeats them."""

import re
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from typing import ClassVar
from urllib.parse import quote, unquote, unquote_to_bytes, urlsplit

from tarry.config.document import read_text
from tarry.config.topics import NAME
from tarry.core.values import BadValueError

URL_LENGTH = 8_192
HEADERS_BYTES = 65_536

_HEADER = re.compile(r"([\w!#$%&'*+.^`|~-]+)[ \t]*:(.*)", re.ASCII)
_OWN_HEADERS = ("content-length", "transfer-encoding", "idempotency-key")
_ALIAS = re.compile(r"https://[0-9a-f]{32}\.invalid/")
_URL_SYNTAX = "%/?:@!$&'()*+,;=[]{}"


@dataclass(frozen=True, kw_only=True)
class Post:
    """Where commands are posted. `{name}` in the path or query stands for that part of the key."""

    url_template: str = field(repr=False)
    secret_headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    ca_file: Path | None = None
    retry_on: frozenset[int] = frozenset()  # More statuses that are temporary failures.

    is_handler: ClassVar[bool] = True
    label: ClassVar[str] = "post"  # for a log or a page, which must not show the URL

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(NAME.findall(self.url_template))

    @property
    def origin(self) -> str:
        """The scheme, host and port. A service's secret is usually in the rest."""
        url = urlsplit(self.url_template)
        return f"{url.scheme}://{url.netloc.rpartition('@')[2]}"

    @cached_property
    def login(self) -> str:
        """The URL's user and password as basic authentication sends them, or "" for none."""
        written = urlsplit(self.url_template).netloc.rpartition("@")[0]
        user, _, password = written.partition(":")
        return written and b64encode(unquote_to_bytes(f"{user}:{password}")).decode()

    @property
    def alias(self) -> str:
        """What the journal stores instead of the URL."""
        return alias_of(self.url_template)

    def url(self, key: Mapping[str, str]) -> str:
        """Raises BadValueError for a key that would lead to another path."""
        encoded = {name: quote(value, safe="") for name, value in key.items()}
        for segment in self.url_template.partition("?")[0].split("/"):
            if "{" in segment and _climbs(segment.format_map(encoded)):
                raise BadValueError("the key would put ., .. or nothing into the path of the URL")
        return self.url_template.format_map(encoded)


def alias_of(url: str) -> str:
    """A URL that leads nowhere and reveals nothing, but changes whenever `url` does."""
    if _ALIAS.fullmatch(url):
        return url
    return f"https://{sha256(url.encode()).hexdigest()[:32]}.invalid/"


def _climbs(segment: str) -> bool:
    """Some servers decode a path before they resolve it, so encoding alone is not enough."""
    steps = re.split(r"[/\\]", unquote(segment))
    return not segment or any(step.partition(";")[0] in (".", "..") for step in steps)


def read_url(written: str) -> str:
    """The URL as it is sent, but for its `{name}`s."""
    written = written.strip()
    wrong = ValueError('must be like "https://host/path"')
    if len(written) > URL_LENGTH:
        raise ValueError(f"the URL is longer than {URL_LENGTH} characters")
    if not written.isprintable():
        raise ValueError("the URL holds a line break or an invisible character; type it again")
    parts = re.fullmatch(r"(https?)://([^/?#]+)(.*)", written, re.IGNORECASE)
    if not parts:
        raise wrong
    scheme, authority, rest = parts.groups()
    if re.search("[{}]", authority):
        raise ValueError("{name} can stand in the path or the query, but not in the host")
    try:
        url = urlsplit(f"//{authority}")
        host, port = url.hostname or "", url.port
        host.encode("idna")
    except ValueError:
        raise wrong from None
    if port == 0 or not re.fullmatch(r"[\w.:%-]+", host) or re.search(r"[ \\]", authority):
        raise wrong
    if "#" in rest:
        raise ValueError("what follows # is never sent; remove it, or write %23")
    if re.search("[{}]", NAME.sub("", rest)):
        raise ValueError("braces must hold a name from subscribe; write others as %7B and %7D")
    if re.search("%(?![0-9A-Fa-f]{2})", rest):
        raise ValueError("% must begin an escape such as %20; write a percent sign as %25")
    return f"{scheme.lower()}://{authority}{quote(rest, safe=_URL_SYNTAX)}"


def read_headers(file: Path) -> dict[str, str]:
    """Lines of `Name: value`. Blank lines, and those that start with #, are skipped."""
    headers: dict[str, str] = {}
    taken: set[str] = set()
    if not (text := read_text(file, HEADERS_BYTES)).strip():  # a reload may find it half saved
        raise ValueError(f"{file} is empty; put the headers in it, or remove the line")
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        line, where = line.strip(), f"{file}, line {number}"
        if not line or line.startswith("#"):
            continue
        header = _HEADER.fullmatch(line)
        if not header:
            raise ValueError(f"{where}: must be like Authorization: Bearer abc123, with no quotes")
        name, value = header[1], header[2].strip()
        if not re.sub("[\t\u200d]", "", value).isprintable():  # U+200D joins emoji
            raise ValueError(f"{where}: holds an invisible character or an odd space; retype it")
        if name.lower() in _OWN_HEADERS:
            raise ValueError(f"{where}: Tarry sets this header itself; remove the line")
        if name.lower() in taken:
            raise ValueError(f"{where}: an earlier line has this header; keep one of them")
        taken.add(name.lower())
        headers[name] = value
    return headers
