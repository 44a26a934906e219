"""Turns a message into a request, with its stream, key and footprint.

Several streams may subscribe to the same filter. Each of them then judges the message by itself,
so the router gives one verdict for each stream: a `Request`, `Filtered` or a `Rejection`.
"""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

import msgspec

from tarry.config.settings import FieldPath, Fields, Stream
from tarry.config.stream.destination import Publish
from tarry.config.stream.post import Post
from tarry.config.topics import UNSAFE, Filter, TopicIndex, TopicTemplate
from tarry.core.capacity import CACHED_LOCATIONS, CACHED_PIECES, CACHED_TEXT
from tarry.core.costs.line import Line
from tarry.core.costs.model import BadLocationError, Footprint
from tarry.core.costs.resources import Coverage, Fixed
from tarry.core.durations import duration
from tarry.core.values import BadValueError, short_repr, spelled_out
from tarry.engine.inbound.payload import field, parse, takes
from tarry.engine.limits import KEY_LENGTH

Key = tuple[str, ...]
T = TypeVar("T")

_STEERING = re.compile(r"[/+#]|^\$")
_TRUTH = {
    **dict.fromkeys(("true", "1", "1.0", "yes", "on"), True),
    **dict.fromkeys(("false", "0", "0.0", "no", "off"), False),
}


class Request(msgspec.Struct, frozen=True, gc=False):
    """A message that a stream accepts, with its key and its priced location."""

    stream: Stream
    key: Key
    footprint: Footprint
    id: str | int | None = None
    urgent: bool = False
    max_wait: int | None = None
    warning: str | None = None  # A warning about an unreadable hint. It never quotes the message.


class Rejection(msgspec.Struct, frozen=True, gc=False):
    """Why a message cannot be a request."""

    stream: Stream | None
    reason: str  # Tarry's own text, with a "…" where `value` goes.
    value: str | None = None  # This comes from the message, so the live page must not show it.

    @classmethod
    def of(cls, stream: Stream, error: ValueError) -> "Rejection":
        if isinstance(error, BadValueError):
            return cls(stream, error.reason, error.value)
        return cls(stream, "…", str(error))

    @property
    def text(self) -> str:
        return spelled_out(self.reason, self.value)


class Filtered(msgspec.Struct, frozen=True, gc=False):
    """A message that the stream's `when` skips. This is not an error."""

    stream: Stream
    doubt: str | None = None  # Why `when` could not be evaluated. It never quotes the message.


Verdict = Request | Filtered | Rejection

_NO_STREAM = (Rejection(None, "no stream subscribes to this topic"),)


class _Match(NamedTuple):
    """A stream that subscribes to a topic, and the key and location that the topic gives."""

    stream: Stream
    key: Key
    levels: list[str]
    has_fields: bool


class Router:
    """Finds the streams that subscribe to a message, and gives each stream's verdict on it.

    With `embedded`, it rejects the keys that the embedded broker cannot carry in a topic. Without
    `judge`, it skips `when` and the destination's rules for keys. That is for recovery, whose
    messages were accepted before.
    """

    def __init__(
        self, streams: Iterable[Stream], *, embedded: bool = False, judge: bool = True
    ) -> None:
        self._filters: TopicIndex[tuple[Filter, Stream, bool]] = TopicIndex()
        self._done: TopicIndex[Stream] | None = None
        for stream in streams:
            has_fields = stream.fields != Fields()
            for it in stream.subscribe.filters:
                self._filters.add(it.levels, (it, stream, has_fields))
            if stream.done:
                self._done = self._done or TopicIndex()
                self._done.add(stream.done.reports.levels, stream)
        self._embedded = embedded
        self._judge = judge
        # Two caches by topic. The first is for topics whose verdicts do not depend on the payload.
        self._verdicts: dict[str, Sequence[Verdict]] = {}
        self._matches: dict[str, list[_Match]] = {}

    def route(self, topic: str, payload: bytes) -> Sequence[Verdict]:
        """One verdict for each stream that subscribes to the topic, in the config's order.

        The result is never empty. If no stream subscribes, it holds a rejection with no stream.
        """
        known = self._verdicts.get(topic)
        if known is not None:
            return known
        matches = self._matches.get(topic) or self._match(topic)
        if not matches:
            return _NO_STREAM
        verdicts = []
        reusable = True
        for match in matches:
            verdict = self._verdict(match, topic, payload)
            verdicts.append(verdict)
            reusable = (
                reusable
                and not (match.has_fields or match.stream.when)
                and isinstance(verdict, Request)
                and len(verdict.footprint.pieces) <= CACHED_PIECES
            )
        if reusable:
            _remember(self._verdicts, topic, verdicts)
        return verdicts

    def report(self, topic: str) -> tuple[Stream, Key] | None:
        """The stream and key whose `done` topic this is, if any."""
        for stream in self._done.find(topic.split("/")) if self._done else ():
            if (key := stream.done_key(topic)) is not None:
                return stream, key
        return None

    def _match(self, topic: str) -> list[_Match]:
        matches = []
        cache = False
        for candidate, stream, has_fields in self._filters.find(topic.split("/")):
            if matched := candidate.match(topic):
                matches.append(_Match(stream, *matched, has_fields))
                cache = cache or has_fields or bool(stream.when)
        if cache:
            _remember(self._matches, topic, matches)
        return matches

    def _verdict(self, match: _Match, topic: str, payload: bytes) -> Verdict:
        stream, key, levels, has_fields = match
        if stream.when and self._judge:
            try:
                if not takes(stream.when, topic, payload):
                    return Filtered(stream)
            except BadValueError as error:
                return Filtered(stream, f"when counts as false, since {error.reason}")
        try:
            if has_fields:
                return self._read(stream, key, levels, payload)
            return Request(stream, self._checked(stream, key), locate(stream, levels))
        except ValueError as error:
            return Rejection.of(stream, error)

    def _read(self, stream: Stream, key: Key, levels: list[str], payload: bytes) -> Request:
        fields = stream.fields
        warning = None
        try:
            document = parse(payload)
        except BadValueError as error:
            if fields.id or fields.key or fields.location:
                raise
            document = None
            if payload:
                warning = f"the optional fields are ignored: {error.reason.removesuffix(': …')}"
        if fields.key:
            key = (*key, str(identifier(_needed(document, fields.key), "the key")))
        location = _needed(document, fields.location) if fields.location else levels
        urgent = max_wait = None
        if fields.urgent and (hint := field(document, fields.urgent)) is not None:
            urgent = _TRUTH.get(str(hint).strip().lower())
            if urgent is None:
                warning = "fields.urgent is ignored: it is not true or false, on or off, yes or no"
        if fields.max_wait and (hint := field(document, fields.max_wait)) is not None:
            try:
                max_wait = duration(hint)
            except ValueError:
                warning = 'fields.max_wait is ignored: it is not a duration, such as "2s"'
        return Request(
            stream,
            self._checked(stream, key),
            locate(stream, location),
            id=identifier(_needed(document, fields.id), "the id") if fields.id else None,
            urgent=bool(urgent),
            max_wait=max_wait,
            warning=warning,
        )

    def _checked(self, stream: Stream, key: Key) -> Key:
        for part in key:
            if len(part) > KEY_LENGTH:
                raise BadValueError(f"the key is longer than {KEY_LENGTH} characters")
            if not part.isprintable() and (unsafe := UNSAFE.search(part)):
                raise BadValueError("the key holds the character …", repr(unsafe[0]))
        if not self._judge:
            return key
        destination = stream.destination
        if isinstance(destination, Publish):
            for topic in (destination.topic, destination.done):
                if topic and topic.names:
                    self._check_topic(stream, topic, stream.named(key))
        elif isinstance(destination, Post) and destination.names:
            destination.url(stream.named(key))
        return key

    def _check_topic(self, stream: Stream, template: TopicTemplate, key: dict[str, str]) -> None:
        """Check the parts of a key that go into an output topic."""
        for name in template.names:
            part = key[name]
            if name == "key" and stream.fields.key and (steering := _STEERING.search(part)):
                problem = "the key holds …, which would redirect the output topic"
                raise BadValueError(problem, repr(steering[0]))
            if self._embedded and (" " in part or part == ">"):
                problem = 'the embedded broker cannot carry a key that contains a space or is ">"'
                raise BadValueError(problem)
        if template.text[0] == "{":
            topic = template.fill(key)
            if not topic or topic[0] == "$":
                raise BadValueError("the key would make the output topic …", short_repr(topic))


def locate(stream: Stream, location: Any) -> Footprint:
    """Price a location, or a name from the stream's `locations`. A list is levels or resources."""
    model, named = stream.cost, stream.locations
    name = _name(location)
    if name is not None and name in named:
        return model.footprint(named[name])
    if isinstance(model, Coverage):
        parts = location if isinstance(location, list) else [location]
        found: list[Any] = [
            named.get(part, part) if isinstance(part, str) else part for part in parts
        ]
        return model.footprint([x for f in found for x in (f if isinstance(f, list) else [f])])
    if isinstance(model, Fixed) and name is None:
        name = msgspec.json.encode(location).decode()
    try:
        return model.footprint(location if name is None else name)
    except BadLocationError as error:
        if named and isinstance(model, Line):
            reason = f"{error.reason}, and it is not a name in locations"
            raise BadLocationError(reason, error.value) from None
        raise


def identifier(value: object, what: str) -> str | int:
    """Check an id or a part of a key. Callers compare it as text, so 7 and "7" are the same."""
    if isinstance(value, bool) or not isinstance(value, str | int | Decimal):
        raise BadValueError(f"{what} must be text or a number, not …", short_repr(value))
    if not 0 < len(str(value)) <= KEY_LENGTH:
        raise BadValueError(f"{what} must have from 1 to {KEY_LENGTH} characters")
    return str(value) if isinstance(value, Decimal) else value


def _remember(cache: dict[str, T], topic: str, value: T) -> None:
    if len(topic) <= CACHED_TEXT:
        if len(cache) >= CACHED_LOCATIONS:
            cache.clear()
        cache[topic] = value


def _name(location: Any) -> str | None:
    if type(location) is list:
        try:
            return "/".join(location)
        except TypeError:
            return None
    return str(location) if type(location) in (str, int, Decimal) else None


def _needed(document: Any, path: FieldPath) -> Any:
    value = field(document, path)
    if value is None:
        raise BadValueError(f"the payload has no field {'.'.join(path)}")
    return value
