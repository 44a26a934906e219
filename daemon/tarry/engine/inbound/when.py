"""A stream's `when`, applied to a message."""

from typing import TYPE_CHECKING, Any

from tarry.core.values import BadValueError
from tarry.engine.inbound.payload import NotJsonError, parse

if TYPE_CHECKING:
    from tarry.config.streams.expression import Expression


def takes(when: "Expression", topic: str, payload: bytes) -> bool:
    """Whether it is true of the message. Raises BadValueError if it cannot judge.

    A payload that is not JSON is its text, or null if it is not text either.
    """
    value: Any = None
    doubt = None
    if "payload" in when.fields or "@" in when.fields:
        try:
            value = parse(payload, when.decode)
        except NotJsonError:
            try:
                value = payload.decode("utf-8-sig")
            except UnicodeDecodeError:
                doubt = "the payload is neither JSON nor text"
            else:
                doubt = None if "payload" in when.whole_fields else "the payload is not JSON"
    if when.holds({"topic": topic, "payload": value}):
        return True
    if doubt:
        raise BadValueError(doubt)
    return False
