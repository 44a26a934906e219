"""Reads fields from payloads, and copies payloads into a command's JSON unchanged."""

import codecs
import json
import re
from base64 import b64encode
from collections.abc import Callable
from decimal import Decimal
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import msgspec

from tarry.config.settings import PARSED_BYTES, FieldPath, Payloads
from tarry.core.values import BadValueError
from tarry.engine.limits import NESTING

# A command puts this many levels around a payload. They are allowed on top of NESTING, so that one
# stream can always read another's command as a request.
if TYPE_CHECKING:
    from tarry.config.stream.expression import Expression

_COMMAND_NESTING = 3
_INTEGER_DIGITS = 4_300

_parse = msgspec.json.Decoder(float_hook=Decimal).decode
_skim = msgspec.json.Decoder(msgspec.Raw).decode
_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_ZEROED = bytes.maketrans(b"123456789", b"000000000")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


class NotJsonError(BadValueError):
    """A payload that is within the limits, and is not JSON."""


def parse(payload: bytes, decode: Callable[[bytes], Any] = _parse) -> Any:
    """The payload as JSON, with exact numbers. Raises BadValueError with the reason."""
    if not payload:
        raise NotJsonError("the payload is not JSON: it is empty")
    if len(payload) > PARSED_BYTES:
        raise BadValueError(f"the payload is larger than {PARSED_BYTES} bytes")
    try:
        text = _as_utf8(payload)
        if not _deeper_than(NESTING + _COMMAND_NESTING, text):
            return decode(text)
    except (msgspec.DecodeError, ValueError, ArithmeticError) as error:
        raise NotJsonError("the payload is not JSON: …", str(error)) from None
    raise BadValueError(f"the payload is nested deeper than {NESTING} levels")


def field(document: Any, path: FieldPath) -> Any:
    """The value at `path`, or None. A step that is a number is an index into a list."""
    for step in path:
        if isinstance(document, dict):
            document = document.get(step)
        elif isinstance(document, list) and step.isdecimal() and int(step) < len(document):
            document = document[int(step)]
        else:
            return None
    return document


def member(payload: bytes, mode: Payloads = "auto") -> bytes:
    """The payload as a member of a JSON object. JSON is copied, so its numbers stay as written."""
    if mode == "auto":
        try:
            text = _as_utf8(payload)
            if not _deeper_than(NESTING, text):
                _skim(text)
                if len(text) > _INTEGER_DIGITS:
                    _check_integers(text)
                if b"\n" in text or b"\r" in text:
                    text = msgspec.json.format(text, indent=-1)
                return b'"payload":' + text
        except (msgspec.DecodeError, ValueError):
            pass
    if mode != "base64":
        try:
            return b'"payload":' + msgspec.json.encode(payload.decode())
        except UnicodeDecodeError:
            pass
    return b'"payload_base64":"%b"' % b64encode(payload)


def _check_integers(text: bytes) -> None:
    """Raise ValueError if an integer is so long that Python would not parse the command."""

    def check(integer: str) -> None:
        if len(integer) > _INTEGER_DIGITS:
            raise ValueError("too many digits")

    if b"0" * _INTEGER_DIGITS in text.translate(_ZEROED):
        json.loads(text, parse_int=check)


def _as_utf8(payload: bytes) -> bytes:
    if payload.isascii():
        return payload
    marked = payload.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return payload.decode("utf-16" if marked else "utf-8-sig").encode()


def _deeper_than(levels: int, text: bytes) -> bool:
    """Whether the JSON is nested too deeply. Such JSON could overflow a consumer's stack."""
    if len(text) <= 2 * levels:  # too short to open and close that many
        return False
    if text.count(b"[") + text.count(b"{") <= levels:
        return False
    outside_strings = b"".join(_ESCAPE.sub(b"", text).split(b'"')[::2])
    brackets = outside_strings.translate(None, _NOT_BRACKETS)
    return any(depth > levels for depth in accumulate(1 if b in b"[{" else -1 for b in brackets))


class _Unreadable(dict[str, Any]):
    """A message whose payload cannot be read. Its topic may still decide `when`."""

    def __init__(self, topic: str, reason: str) -> None:
        super().__init__(topic=topic, payload=None)
        self._reason = reason

    def __getitem__(self, name: str) -> Any:
        if name == "payload":
            raise BadValueError(self._reason)
        return super().__getitem__(name)


def takes(when: "Expression", topic: str, payload: bytes) -> bool:
    """Whether `when` is true of a message. Raises BadValueError if it cannot be evaluated."""
    try:
        message = {"topic": topic, "payload": _as_seen_by(when, payload)}
    except BadValueError as error:
        message = _Unreadable(topic, error.reason)
    return when.holds(message)


def _as_seen_by(when: "Expression", payload: bytes) -> Any:
    """Parse the payload as JSON, or else as text if the expression uses the whole payload."""
    if "payload" not in when.fields and "@" not in when.fields:
        return None
    try:
        return parse(payload, when.decode)
    except NotJsonError:
        if "payload" not in when.whole_fields and "@" not in when.fields:
            raise BadValueError("the payload is not JSON") from None
    try:
        return payload.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise BadValueError("the payload is neither JSON nor text") from None
