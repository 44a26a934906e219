"""The settings of a stream with `post`.

The URL and the headers file may hold secrets, so no error message repeats them.
"""

import re
from base64 import b64encode
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar
from urllib.parse import quote, unquote, unquote_to_bytes, urlsplit

from tarry.config.table import Table, read_text
from tarry.config.topics import NAME
from tarry.core.values import BadValueError

if TYPE_CHECKING:
    from tarry.config.stream.expression import Expression

URL_LENGTH = 8_192
HEADERS_BYTES = 65_536

_TOKEN = r"[A-Za-z0-9_!#$%&'*+.^`|~-]+"  # The syntax of a method, and of a header's name.
_HEADER = re.compile(rf"({_TOKEN})[ \t]*:(.*)")
_OWN_HEADERS = ("content-length", "transfer-encoding", "idempotency-key")
_ALIAS = re.compile(r"https://[0-9a-f]{32}\.invalid/")
_URL_SYNTAX = "%/?:@!$&'()*+,;=[]{}"


@dataclass(frozen=True, kw_only=True)
class Post:
    """Where commands are posted. `{name}` in the path or query stands for that part of the key."""

    url_template: str = field(repr=False)
    method: str = "POST"
    headers: Mapping[str, str] = field(default_factory=dict)
    secret_headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    ca_file: Path | None = None
    retry_on: frozenset[int] = frozenset()  # More statuses that are temporary failures.
    # It does not affect the request, so a change does not make this another destination.
    done_when: "Expression | None" = field(default=None, compare=False)

    is_handler: ClassVar[bool] = True
    label: ClassVar[str] = "post"  # A log or a page must not show the URL.

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(NAME.findall(self.url_template))

    @property
    def sends_body(self) -> bool:
        return self.method not in ("GET", "HEAD")

    @property
    def origin(self) -> str:
        """The scheme, host and port. A service's secret is usually in the rest of the URL."""
        url = urlsplit(self.url_template)
        return f"{url.scheme}://{url.netloc.rpartition('@')[2]}"

    @cached_property
    def login(self) -> str:
        """The URL's user and password as basic authentication sends them, or "" for none."""
        written = urlsplit(self.url_template).netloc.rpartition("@")[0]
        if not written:
            return ""
        user, _, password = written.partition(":")
        return b64encode(unquote_to_bytes(f"{user}:{password}")).decode()

    @property
    def alias(self) -> str:
        """The stand-in for the URL that the journal stores."""
        return alias_of(self.url_template)

    def url(self, key: Mapping[str, str]) -> str:
        """The URL for a key. Raises BadValueError if the key would lead to another path."""
        if not self.names:
            return self.url_template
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
    """Whether a segment is empty or has a dot step, even after a server has decoded it."""
    steps = re.split(r"[/\\]", unquote(segment))
    return not segment or any(step.partition(";")[0] in (".", "..") for step in steps)


def read_url(written: str) -> str:
    """Check and percent-encode the value of `post`. Its `{name}` placeholders remain."""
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
        raise ValueError("{name} can be used in the path or the query, but not in the host")
    try:
        url = urlsplit(f"//{authority}")
        host, port = url.hostname or "", url.port
        host.encode("idna")
    except ValueError:
        raise wrong from None
    if port == 0 or not re.fullmatch(r"[\w.:%-]+", host) or re.search(r"[ \\]", authority):
        raise wrong
    if "#" in rest:
        raise ValueError("the part after # is never sent; remove it, or write %23")
    if re.search("[{}]", NAME.sub("", rest)):
        raise ValueError("braces must hold a name from subscribe; write others as %7B and %7D")
    if re.search("%(?![0-9A-Fa-f]{2})", rest):
        raise ValueError("% must begin an escape such as %20; write a percent sign as %25")
    return f"{scheme.lower()}://{authority}{quote(rest, safe=_URL_SYNTAX)}"


def read_method(written: str) -> str:
    """Read the value of `method`."""
    method = written.strip().upper()
    if not re.fullmatch(_TOKEN, method):
        raise ValueError('must be an HTTP method, such as "PUT" or "PURGE"')
    if method == "CONNECT":
        raise ValueError("CONNECT cannot deliver a command; to use a proxy, set https_proxy")
    return method


def read_header_table(table: Table) -> dict[str, str]:
    """Read the `headers` table."""
    headers: dict[str, str] = {}
    for name, written in table.values.items():
        with table.blaming(name):
            _check_header_name(name, headers)
            if not isinstance(written, str | int | float):
                raise ValueError("must be text; put it in double quotes")
            value = str(written).lower() if isinstance(written, bool) else str(written).strip()
            if not is_template(value):  # A template's result is checked when it is rendered.
                _check_header_value(value)
        headers[name] = value
    return headers


def is_template(header_value: str) -> bool:
    """Whether a value has any of Jinja's syntax. If none has, Jinja need not be loaded."""
    return any(opening in header_value for opening in ("{{", "{%", "{#"))


def read_headers(file: Path) -> dict[str, str]:
    """Read lines of `Name: value`. Blank lines, and those that start with #, are skipped."""
    text = read_text(file, HEADERS_BYTES)
    if not text.strip():  # A reload may find the file half saved.
        raise ValueError(f"{file} is empty; put the headers in it, or remove the line")
    headers: dict[str, str] = {}
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        line = line.strip()
        if not line or line.startswith("#"):
            continue
        header = _HEADER.fullmatch(line)
        try:
            if not header:
                raise ValueError("must be like Authorization: Bearer abc123, with no quotes")
            name, value = header[1], header[2].strip()
            _check_header_value(value)
            _check_header_name(name, headers)
        except ValueError as problem:
            raise ValueError(f"{file}, line {number}: {problem}") from None
        headers[name] = value
    return headers


def _check_header_name(name: str, earlier: Iterable[str]) -> None:
    if not re.fullmatch(_TOKEN, name):
        raise ValueError("is not a header's name; use letters, digits and hyphens")
    if name.lower() in _OWN_HEADERS:
        raise ValueError("Tarry sets this header itself; remove the line")
    if name.lower() in map(str.lower, earlier):
        raise ValueError("an earlier line has this header; keep one of them")


def _check_header_value(value: str) -> None:
    if not re.sub("[\t\u200d]", "", value).isprintable():  # U+200D joins emoji.
        raise ValueError("has a line break, an invisible character or an unusual space; retype it")
