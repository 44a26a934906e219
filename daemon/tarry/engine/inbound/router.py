"""From a message to a request: its stream, key and footprint."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import msgspec

from tarry.config.settings import FieldPath, Fields, Stream
from tarry.config.topics import UNSAFE, Filter, TopicIndex
from tarry.core.costs.line import Line
from tarry.core.costs.model import BadLocationError, Footprint
from tarry.core.costs.resources import Coverage, Fixed
from tarry.core.durations import duration
from tarry.core.limits import CACHED_LOCATIONS, CACHED_TEXT
from tarry.core.values import BadValueError, short_repr, spelled_out
from tarry.engine.inbound.payload import field, parse
from tarry.engine.limits import KEY_LENGTH

Key = tuple[str, ...]

_NO_FIELDS = Fields()
_STEERING = re.compile(r"[/+#]|^\$")
_TRUTH = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


class Request(msgspec.Struct, frozen=True, gc=False):
    """A message that a stream takes, read and priced."""

    stream: Stream
    key: Key
    footprint: Footprint
    id: str | int | None = None
    urgent: bool = False
    max_wait: int | None = None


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


class Router:
    """The streams by their filters. The `embedded` broker cannot carry every key in a topic."""

    def __init__(self, streams: Iterable[Stream], *, embedded: bool = False) -> None:
        self._filters: TopicIndex[tuple[Filter, Stream]] = TopicIndex()
        for stream in streams:
            for it in stream.subscribe.filters:
                self._filters.add(it.levels, (it, stream))
        self._embedded = embedded
        self._known: dict[str, Request] = {}  # topics that say all there is to know

    def route(self, topic: str, payload: bytes) -> Request | Rejection:
        if known := self._known.get(topic):
            return known
        for candidate, stream in self._filters.find(topic.split("/")):
            matched = candidate.match(topic)
            if matched is None:
                continue
            key, levels = matched
            try:
                if stream.fields != _NO_FIELDS:
                    return self._read(stream, key, levels, parse(payload))
                request = Request(stream, self._checked(stream, key), locate(stream, levels))
            except ValueError as error:
                return Rejection.of(stream, error)
            if len(topic) <= CACHED_TEXT:
                if len(self._known) >= CACHED_LOCATIONS:
                    self._known.clear()
                self._known[topic] = request
            return request
        return Rejection(None, "no stream subscribes to this topic")

    def _read(self, stream: Stream, key: Key, levels: list[str], document: Any) -> Request:
        fields = stream.fields
        if fields.key:
            key = (*key, _payload_key(_needed(document, fields.key)))
        location = _needed(document, fields.location) if fields.location else levels
        urgent = field(document, fields.urgent) if fields.urgent else None
        max_wait = field(document, fields.max_wait) if fields.max_wait else None
        return Request(
            stream,
            self._checked(stream, key),
            locate(stream, location),
            id=identifier(_needed(document, fields.id), "the id") if fields.id else None,
            urgent=urgent is not None and _urgent(urgent),
            max_wait=None if max_wait is None else _max_wait(max_wait),
        )

    def _checked(self, stream: Stream, key: Key) -> Key:
        in_topic = stream.publish and stream.publish.names
        for part in key:
            if len(part) > KEY_LENGTH:
                raise BadValueError(f"the key is longer than {KEY_LENGTH} characters")
            if not part.isprintable() and (unsafe := UNSAFE.search(part)):
                raise BadValueError("the key holds the character …", repr(unsafe[0]))
            if self._embedded and in_topic and (" " in part or part == ">"):
                raise BadValueError(
                    "the embedded broker cannot carry a key that has a space, or is >"
                )
        if stream.publish and stream.publish.text[0] == "{":
            topic = stream.publish.fill(dict(zip(stream.key_names, key, strict=True)))
            if not topic or topic[0] == "$":
                raise BadValueError("the key would make the output topic …", short_repr(topic))
        return key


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


def _payload_key(value: object) -> str:
    key = str(identifier(value, "the key"))
    if steering := _STEERING.search(key):
        raise BadValueError(
            "the key holds …, which would steer the output topic", repr(steering[0])
        )
    return key


def _urgent(value: object) -> bool:
    urgent = _TRUTH.get(str(value).strip().lower())
    if urgent is None:
        raise BadValueError("urgent must be true or false, not …", short_repr(value))
    return urgent


def _max_wait(value: Any) -> int:
    try:
        return duration(value)
    except ValueError as error:
        raise BadValueError("max_wait: …", str(error)) from None
