"""A stream's `when`, applied to a message."""

from typing import TYPE_CHECKING, Any

from tarry.core.values import BadValueError
from tarry.engine.inbound.payload import NotJsonError, parse

if TYPE_CHECKING:
    from tarry.config.stream.expression import Expression


class _Unreadable(dict[str, Any]):
    """A message whose payload cannot be judged. Its topic may decide all the same."""

    def __init__(self, topic: str, reason: str) -> None:
        super().__init__(topic=topic, payload=None)
        self._reason = reason

    def __getitem__(self, name: str) -> Any:
        if name == "payload":
            raise BadValueError(self._reason)
        return super().__getitem__(name)


def takes(when: "Expression", topic: str, payload: bytes) -> bool:
    """Whether it is true of the message. Raises BadValueError if it cannot judge."""
    try:
        message = {"topic": topic, "payload": _value(when, payload)}
    except BadValueError as error:
        message = _Unreadable(topic, error.reason)
    return when.holds(message)


def _value(when: "Expression", payload: bytes) -> Any:
    """A payload that is not JSON is its text, for an expression that looks at it whole."""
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
