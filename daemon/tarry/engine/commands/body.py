"""What is really sent for a command: the result of `body` or `template`, and of `headers`.

A command is rendered for each attempt, under the config of that moment. Rendering is `Work`, which
pauses often, so that the engine can serve other streams in between.

If rendering fails, `prepare` looks for the requests that cause the failure. It renders each half of
the list as a command of its own, and halves again wherever that fails. This takes at most n log n
work. The command is then cut in two: a good part to send, and a bad part to keep as failed.

A template can also be too large only because there are many requests. Then the first part is as
many as fit, and the rest becomes the key's next command.
"""

import re
from base64 import b64decode
from collections.abc import Mapping, Sequence
from hashlib import sha256
from random import Random
from typing import Any, NamedTuple, cast

from msgspec import Raw
from msgspec.json import decode, encode

from tarry.config.settings import Stream
from tarry.config.stream.destination import Publish
from tarry.config.stream.post import HEADERS_BYTES, Post
from tarry.config.stream.rendering import LimitError, Meter, TooLargeError, Work, decode_exactly
from tarry.core.costs.model import Footprint
from tarry.core.costs.python import PythonCost
from tarry.core.costs.resources import roots_of
from tarry.core.values import BadValueError
from tarry.engine.commands.encode import ulid
from tarry.engine.commands.queue import MISFIT
from tarry.engine.inbound.router import Request, Router

_ID_TIME = 10  # The number of characters of a command's id that give its time.
_ANCHORS = 3
_RENDERING_STEPS = 200  # The overhead of one rendering.
_REQUEST_STEPS = 50  # The work of pricing one request.
_BYTES_PER_STEP = 8  # The work of decoding JSON, and of evaluating a `body`.
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f\x85\u2028\u2029]")
_TEXT_FIX = '; a payload was read as JSON, so set payloads = "text" to keep it as text'

Decoded = Mapping[str, Any]  # A command, decoded.
Indexes = Sequence[int]  # Positions in a command's list of requests, in rising order.


class Body(NamedTuple):
    """The content and headers to send for a command."""

    content: bytes
    is_json: bool
    headers: Mapping[str, str] = {}  # Only the headers that come from a template.


class Parts(NamedTuple):
    """A command, cut in two. The part to send keeps the command's id."""

    body: Body
    to_send: bytes
    rest: bytes
    rest_id: str
    error: BadValueError | None  # Why the rest has failed. None means that the rest is sent next.


def render(stream: Stream, key: Mapping[str, str], command: bytes) -> Work[Body]:
    """Render a whole command. Raises BadValueError."""
    _check_key(stream, key)
    if not stream.renderers:
        return Body(command, is_json=True)
    return (yield from _render(stream, _decode(stream, command), len(command), command))


def prepare(stream: Stream, key: Mapping[str, str], command: bytes) -> Work[Body | Parts]:
    """Render a command, or else cut it in two. Raises BadValueError if no part can be sent."""
    _check_key(stream, key)
    try:
        return (yield from render(stream, key, command))
    except BadValueError as error:
        return (yield from _Search(stream, command).separate(error))


def key_fits(stream: Stream, key: Mapping[str, str]) -> bool:
    """The command may be from an earlier config, whose keys had other names or other rules."""
    try:
        match stream.destination:
            case Post() as post:
                post.url(key)
            case Publish(topic=topic) if any("/" in key[name] for name in topic.names):
                return False
    except (KeyError, ValueError):
        return False
    return not stream.done or tuple(key) == stream.key_names


def _check_key(stream: Stream, key: Mapping[str, str]) -> None:
    if not key_fits(stream, key):
        raise BadValueError(MISFIT)


def _decode(stream: Stream, command: bytes) -> Decoded:
    decoded: Decoded = decode_exactly(command)
    # Releases up to 1.1 journalled a tree's service without its roots.
    match decoded:
        case {"service": {"targets": targets} as service} if stream.model_name == "tree":
            if "roots" not in service:
                service["roots"] = roots_of(targets)
    return decoded


def _render(stream: Stream, command: Decoded, size: int, plain: bytes = b"") -> Work[Body]:
    """Render a command of about `size` bytes.

    `plain` is the content to send if the stream has neither `body` nor `template`.
    """
    meter = Meter(size)
    meter.spend(_RENDERING_STEPS + size // _BYTES_PER_STEP)
    try:
        body = yield from _content(stream, command, meter, plain)
        headers = yield from _headers(stream, command, meter)
    except BadValueError:
        yield meter.pause()
        raise
    yield meter.pause()
    return body._replace(headers=headers)


def _content(stream: Stream, command: Decoded, meter: Meter, plain: bytes) -> Work[Body]:
    most = cast(int, stream.caps.max_bytes)
    if stream.template:
        name = "template"
        text = yield from stream.template.render(command, meter, most)
        body = Body(_encoded(name, text), stream.template.is_json)
    elif stream.body:
        name = "body"
        try:
            body = Body(*stream.body.render(command))
        except BadValueError as error:
            raise BadValueError(f"body: {error}") from None
    else:
        return Body(plain, is_json=True)
    if len(body.content) > most:
        kind = TooLargeError if stream.template else LimitError
        raise kind(f"{name}: it has {len(body.content)} bytes, and max_bytes is {most}")
    return body


def _headers(stream: Stream, command: Decoded, meter: Meter) -> Work[dict[str, str]]:
    headers = {}
    for name, template in stream.header_templates.items():
        value = yield from template.render(command, meter, HEADERS_BYTES)
        label = f"headers.{name}"
        if len(_encoded(label, value)) > HEADERS_BYTES:
            raise TooLargeError(f"{label}: the result is larger than {HEADERS_BYTES} bytes")
        if _CONTROL.search(value):
            problem = "the value would contain a line break or a control character"
            raise BadValueError(f"{label}: {problem}; it is made of {', '.join(template.paths)}")
        headers[name] = value.strip(" \t")
    return headers


def _encoded(label: str, text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise BadValueError(f"{label}: it gives text that UTF-8 cannot hold") from None


class _TooMuchWorkError(Exception):
    """The search has used up its steps."""


class _Search:
    """The search for the bad requests of one command."""

    def __init__(self, stream: Stream, command: bytes) -> None:
        self._stream = stream
        self._command = command
        self._decoded = _decode(stream, command)
        self._members = decode(command, type=dict[str, Raw])
        self._entries = decode(self._members["requests"], type=list[Raw])
        self._everything = range(len(self._entries))
        self._footprints: list[Footprint] | None = None
        self._reads_service = any({"service", "@"} & it.fields for it in stream.renderers)
        levels = len(self._entries).bit_length()
        limit = Meter(len(command)).limit
        # This is enough for a full rendering at each level of the halving.
        self._steps_left = limit * (4 + levels)
        # Trials that run until they are stopped are slow. This is enough to follow one request that
        # does that, and it ends the search early for a template that is simply too slow.
        self._runaway_steps_left = limit + Meter(0).limit * (1 + levels)

    def separate(self, error: BadValueError) -> Work[Parts]:
        """Cut the command that failed with `error` in two, or raise an error."""
        try:
            yield from self._price()
            # A template that passes a limit with no requests at all would do so in every trial.
            if isinstance(error, LimitError) and isinstance((yield from self._try([])), LimitError):
                raise error
            errors = yield from self._bad_requests(error)
            if errors:
                first = min(errors)
                error = yield from self._with_fix(first, errors[first])
            good = [index for index in self._everything if index not in errors]
            if not good:
                raise error
            problem = (yield from self._try(good)) if errors else error
            fitting = good
            while isinstance(problem, TooLargeError) and len(fitting) > 1:
                fitting = fitting[: len(fitting) // 2]
                problem = yield from self._try(fitting)
        except _TooMuchWorkError:
            raise error from None
        if problem:
            raise error
        return (yield from self._cut(fitting, error if fitting is good else None))

    def _cut(self, sent: Indexes, error: BadValueError | None) -> Work[Parts]:
        others = sorted({*self._everything} - {*sent})
        rest_id = self._new_id()
        to_send = yield from self._part(sent, self._decoded["id"], self._count(sent))
        rest = yield from self._part(others, rest_id, len(others))
        decoded = _decode(self._stream, to_send)
        body = yield from _render(self._stream, decoded, len(self._command), to_send)
        return Parts(body, to_send, rest, rest_id, error)

    def _bad_requests(self, error: BadValueError) -> Work[dict[int, BadValueError]]:
        """Return the error of each request that has to be left out."""
        errors = yield from self._halve(self._everything, error, anchor=[])
        rest = [index for index in self._everything if index not in errors]
        if len(rest) < 2:
            return errors
        conflict = (yield from self._try(rest)) if errors else error
        if conflict is None or isinstance(conflict, LimitError):
            return errors
        return errors | (yield from self._minority(rest, conflict))

    def _minority(self, indexes: Indexes, error: BadValueError) -> Work[dict[int, BadValueError]]:
        """Handle requests that fail only together, such as numbers among names to be sorted.

        One request is the anchor, and those that cannot be rendered beside it are left out. If that
        is most of them, the anchor was the odd one, so one of the others becomes the anchor.
        """
        results = []
        anchor = indexes[0]
        for _ in range(_ANCHORS):
            others = [index for index in indexes if index != anchor]
            errors = yield from self._halve(others, error, anchor=[anchor])
            results.append(errors)
            untried = set(errors).intersection(*results)
            if 2 * len(errors) <= len(indexes) or not untried:
                break
            anchor = min(untried)
        return min(results, key=len)

    def _halve(
        self, indexes: Indexes, error: BadValueError, anchor: Indexes
    ) -> Work[dict[int, BadValueError]]:
        """Find the single requests that fail, among some that failed together with `error`."""
        if len(indexes) <= 1:
            return dict.fromkeys(indexes, error)
        errors = {}
        middle = len(indexes) // 2
        for half in (indexes[:middle], indexes[middle:]):
            failure = yield from self._try(sorted([*anchor, *half]))
            if failure:
                errors.update((yield from self._halve(half, failure, anchor)))
        return errors

    def _try(self, indexes: Indexes, **changes: Any) -> Work[BadValueError | None]:
        """Render a command that has only these requests, and return its error, if any."""
        requests = self._decoded["requests"]
        command = {**self._decoded, "count": self._count(indexes)}
        command["requests"] = [requests[index] | changes for index in indexes]
        size = sum(len(self._entries[index]) for index in indexes)
        if self._reads_service and self._footprints is not None:
            service = yield from self._service(indexes)
            command["service"] = decode_exactly(service)
            size += len(service)
        before = self._steps_left
        try:
            for steps in _render(self._stream, command, size):
                self._steps_left -= steps
                if self._steps_left < 0:
                    raise _TooMuchWorkError
                yield steps
        except BadValueError as error:
            if type(error) is LimitError:
                self._runaway_steps_left -= before - self._steps_left
                if self._runaway_steps_left < 0:
                    raise _TooMuchWorkError from None
            error.__context__ = None  # Thousands may be kept, and a traceback holds its frames.
            return error.with_traceback(None)
        return None

    def _with_fix(self, index: int, error: BadValueError) -> Work[BadValueError]:
        """Add a fix to the error if the request would have rendered with its payload as text."""
        payload = self._decoded["requests"][index].get("payload", "")
        if isinstance(payload, str) or isinstance(error, LimitError):
            return error
        if isinstance(payload, dict | list) and not (yield from self._try([index])):
            return error  # It fails only beside other requests.
        if (yield from self._try([index], payload=self._payload(index).decode())):
            return error
        return BadValueError(error.reason + _TEXT_FIX, error.value)

    def _price(self) -> Work[None]:
        """Find each request's location again, so that each part can have its own `service`.

        If the config has changed so much that this does not give the command's own service, both
        parts keep the whole service, which covers them.
        """
        if len(self._entries) < 2 or not self._decoded["service"]:
            return
        router = Router([self._stream], judge=False)
        footprints = []
        for index, entry in enumerate(self._decoded["requests"]):
            [request] = router.route(entry["topic"], self._payload(index))
            if not isinstance(request, Request):
                return
            footprints.append(request.footprint)
            yield _REQUEST_STEPS
        self._footprints = footprints
        service = yield from self._service(self._everything)
        if decode_exactly(service) != self._decoded["service"]:
            self._footprints = None

    def _payload(self, index: int) -> bytes:
        request = self._decoded["requests"][index]
        if "payload_base64" in request:
            return b64decode(request["payload_base64"])
        if isinstance(request["payload"], str):
            return request["payload"].encode()
        return bytes(decode(self._entries[index], type=dict[str, Raw])["payload"])

    def _service(self, indexes: Indexes) -> Work[bytes]:
        if self._footprints is None:
            return bytes(self._members["service"])
        cover = self._stream.cost.cover()
        # A user's cost function looks at the whole batch again for each request.
        rereads = isinstance(self._stream.cost, PythonCost)
        for index in indexes:
            footprint = self._footprints[index]
            cover.add(footprint)
            yield 5 + len(footprint.pieces) + (cover.pieces if rereads else 0)
        return encode(cover.service())

    def _part(self, indexes: Indexes, command_id: str, count: int) -> Work[bytes]:
        """A command with some of the requests. Its times and its `cost` are the whole batch's."""
        service = yield from self._service(indexes)
        requests = [self._entries[index] for index in indexes]
        changes = {"id": command_id, "service": Raw(service), "count": count, "requests": requests}
        return encode({**self._members, **changes})

    def _count(self, indexes: Indexes) -> int:
        """The `count` of a part to send. It includes the requests that keep = "last" left out."""
        count: int = self._decoded["count"]
        return count - len(self._entries) + len(indexes)

    def _new_id(self) -> str:
        """An id with the command's time. It is the same if a crash makes Tarry search again."""
        random = Random(sha256(self._command).digest())
        return str(self._decoded["id"][:_ID_TIME] + ulid(0, random)[_ID_TIME:])
