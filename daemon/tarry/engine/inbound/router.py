"""From a message to a request: its stream, key and footprint."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec

from tarry.config.settings import FieldPath, Fields, Stream
from tarry.config.stream.destination import Publish
from tarry.config.stream.post import Post
from tarry.config.topics import UNSAFE, Filter, TopicIndex, TopicTemplate
from tarry.core.costs.line import Line
from tarry.core.costs.model import BadLocationError, Footprint
from tarry.core.costs.resources import Coverage, Fixed
from tarry.core.durations import duration
from tarry.core.limits import CACHED_LOCATIONS, CACHED_PIECES, CACHED_TEXT
from tarry.core.values import BadValueError, short_repr, spelled_out
from tarry.engine.inbound.payload import field, parse
from tarry.engine.inbound.when import takes
from tarry.engine.limits import KEY_LENGTH

Key = tuple[str, ...]

_NO_FIELDS = Fields()
_STEERING = re.compile(r"[/+#]|^\$")
_TRUTH = {
    **dict.fromkeys(("true", "1", "1.0", "yes", "on"), True),
    **dict.fromkeys(("false", "0", "0.0", "no", "off"), False),
}


class Request(msgspec.Struct, frozen=True, gc=False):
    """A message that a stream takes, read and priced."""

    stream: Stream
    key: Key
    footprint: Footprint
    id: str | int | None = None
    urgent: bool = False
    max_wait: int | None = None
    warning: str | None = None  # of a hint that could not be read, with nothing from the message


class Rejection(msgspec.Struct, frozen=True, gc=False):
    """Why a message cannot be a request."""

    stream: Stream | None
    reason: str  # in our own words, with a "…" where `value` goes
    value: str | None = None  # from the message, so no page may show it

    @classmethod
    def of(cls, stream: Stream, error: ValueError) -> "Rejection":
        if isinstance(error, BadValueError):
            return cls(stream, error.reason, error.value)
        return cls(stream, "…", str(error))

    @property
    def text(self) -> str:
        return spelled_out(self.reason, self.value)


class Filtered(Rejection, frozen=True, gc=False):
    """A message that the stream's `when` does not take. That is no fault, so test for it first."""

    stream: Stream
    reason: str = "when is false"
    doubt: str | None = None  # why `when` could not judge it, with nothing from the message


class _Match(NamedTuple):
    """What a topic says of its messages."""

    stream: Stream
    key: Key
    levels: list[str]


class Router:
    """The streams by their filters.

    The `embedded` broker cannot carry every key in a topic. A router that does not `judge` skips
    `when`, for messages that were taken before.
    """

    def __init__(
        self, streams: Iterable[Stream], *, embedded: bool = False, judge: bool = True
    ) -> None:
        self._filters: TopicIndex[tuple[Filter, Stream]] = TopicIndex()
        self._done: TopicIndex[Stream] | None = None
        for stream in streams:
            for it in stream.subscribe.filters:
                self._filters.add(it.levels, (it, stream))
            if stream.done:
                self._done = self._done or TopicIndex()
                self._done.add(stream.done.reports.levels, stream)
        self._embedded = embedded
        self._judge = judge
        # By topic: the request, where the topic says all there is to know, or else its match.
        self._known: dict[str, Request | _Match] = {}

    def route(self, topic: str, payload: bytes) -> Request | Rejection:
        known = self._known.get(topic)
        if type(known) is Request:
            return known
        match = known if isinstance(known, _Match) else self._match(topic)
        if match is None:
            return Rejection(None, "no stream subscribes to this topic")
        stream, key, levels = match
        if stream.when and self._judge:
            try:
                if not takes(stream.when, topic, payload):
                    return Filtered(stream)
            except BadValueError as error:
                doubt = f"when counts as false, since {error.reason}"
                return Filtered(stream, doubt, doubt=doubt)
        try:
            if stream.fields != _NO_FIELDS:
                return self._read(stream, key, levels, payload)
            request = Request(stream, self._checked(stream, key), locate(stream, levels))
        except ValueError as error:
            return Rejection.of(stream, error)
        if not stream.when and len(request.footprint.pieces) <= CACHED_PIECES:
            self._remember(topic, request)
        return request

    def report(self, topic: str) -> tuple[Stream, Key] | None:
        """The stream and key whose `done` topic this is, if any."""
        for stream in self._done.find(topic.split("/")) if self._done else ():
            if (key := stream.done_key(topic)) is not None:
                return stream, key
        return None

    def _match(self, topic: str) -> _Match | None:
        for candidate, stream in self._filters.find(topic.split("/")):
            if matched := candidate.match(topic):
                match = _Match(stream, *matched)
                self._remember(topic, match)
                return match
        return None

    def _remember(self, topic: str, known: Request | _Match) -> None:
        if len(topic) <= CACHED_TEXT:
            if len(self._known) >= CACHED_LOCATIONS:
                self._known.clear()
            self._known[topic] = known

    def _read(self, stream: Stream, key: Key, levels: list[str], payload: bytes) -> Request:
        fields, warning = stream.fields, None
        try:
            document = parse(payload)
        except BadValueError as error:
            if fields.id or fields.key or fields.location:
                raise
            document = None
            if payload:
                warning = f"no hint can be read: {error.reason.removesuffix(': …')}"
        if fields.key:
            key = (*key, str(identifier(_needed(document, fields.key), "the key")))
        location = _needed(document, fields.location) if fields.location else levels
        urgent, max_wait = None, None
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
        destination = stream.destination
        if isinstance(destination, Publish):
            for topic in (destination.topic, destination.done):
                if topic and topic.names:
                    self._check_topic(stream, topic, stream.named(key))
        elif isinstance(destination, Post) and destination.names:
            destination.url(stream.named(key))
        return key

    def _check_topic(self, stream: Stream, template: TopicTemplate, key: dict[str, str]) -> None:
        """The rules for those parts of a key that enter a topic."""
        for name in template.names:
            part = key[name]
            if name == "key" and stream.fields.key and (steering := _STEERING.search(part)):
                problem = "the key holds …, which would steer the output topic"
                raise BadValueError(problem, repr(steering[0]))
            if self._embedded and (" " in part or part == ">"):
                problem = "the embedded broker cannot carry a key that has a space, or is >"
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
    """An id or a part of a key. As text, 7 and "7" are the same."""
    if isinstance(value, bool) or not isinstance(value, str | int | Decimal):
        raise BadValueError(f"{what} must be text or a number, not …", short_repr(value))
    if not 0 < len(str(value)) <= KEY_LENGTH:
        raise BadValueError(f"{what} must have from 1 to {KEY_LENGTH} characters")
    return str(value) if isinstance(value, Decimal) else value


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
