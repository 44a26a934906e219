"""Payloads: reading fields from them, and carrying them into JSON unchanged."""

import codecs
import re
from base64 import b64encode
from decimal import Decimal
from itertools import accumulate
from typing import Any

import msgspec

from tarry.config.settings import FieldPath
from tarry.core.values import BadValueError
from tarry.engine.limits import NESTING, PARSED_BYTES

_parse = msgspec.json.Decoder(float_hook=Decimal).decode
_skim = msgspec.json.Decoder(msgspec.Raw).decode
_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def parse(payload: bytes) -> Any:
    """The payload as JSON, with exact numbers. Raises BadValueError with the reason."""
    if not payload:
        raise BadValueError("the payload is not JSON: it is empty")
    if len(payload) > PARSED_BYTES:
        raise BadValueError(f"the payload is larger than {PARSED_BYTES} bytes")
    try:
        text = _as_utf8(payload)
        if not _too_deep(text):
            return _parse(text)
    except (msgspec.DecodeError, ValueError, ArithmeticError) as error:
        raise BadValueError("the payload is not JSON: …", str(error)) from None
    raise BadValueError(f"the payload is nested deeper than {NESTING} levels")


def field(document: Any, path: FieldPath) -> Any:
    """The value at `path`, or None. A number steps into a list."""
    for step in path:
        if isinstance(document, dict):
            document = document.get(step)
        elif isinstance(document, list) and step.isdecimal() and int(step) < len(document):
            document = document[int(step)]
        else:
            return None
    return document


def member(payload: bytes) -> bytes:
    """The payload as a member of a JSON object. JSON is copied, so its numbers stay as written."""
    try:
        text = _as_utf8(payload)
        if not _too_deep(text):
            _skim(text)
            if b"\n" in text or b"\r" in text:
                text = msgspec.json.format(text, indent=-1)
            return b'"payload":' + text
    except (msgspec.DecodeError, ValueError):
        pass
    try:
        return b'"payload":' + msgspec.json.encode(payload.decode())
    except UnicodeDecodeError:
        return b'"payload_base64":"%b"' % b64encode(payload)


def _as_utf8(payload: bytes) -> bytes:
    if payload.isascii():
        return payload
    marked = payload.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return payload.decode("utf-16" if marked else "utf-8-sig").encode()


def _too_deep(text: bytes) -> bool:
    """Deep JSON overflows the stack of many parsers, and a consumer's may be one of them."""
    if len(text) <= 2 * NESTING:  # too short to open and close that many
        return False
    if text.count(b"[") + text.count(b"{") <= NESTING:
        return False
    outside_strings = b"".join(_ESCAPE.sub(b"", text).split(b'"')[::2])
    brackets = outside_strings.translate(None, _NOT_BRACKETS)
    return any(depth > NESTING for depth in accumulate(1 if b in b"[{" else -1 for b in brackets))
