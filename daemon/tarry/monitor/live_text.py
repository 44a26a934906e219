"""Users' text on the live page: short, and with nothing quoted from a payload."""

import re

from tarry.text import printable

# A reason may go on to quote a value from the payload. No value or exception can be shown without
# a quote, a digit, a capital or a colon, so the words before the first of those are our own.
_OWN_START = re.compile(r"(?:(?:than|from|to) [0-9]+|JSON|[a-z]\.|^max_wait:|[a-z_ ,])*")
_OWN_ENDS = (
    "and it is not a name in locations",
    "is not in weights, and there is no default_weight",
    "which would steer the output topic",
    "is negative",
)


def clipped(text: str, length: int = 48) -> str:
    """Both ends are kept, since names that are alike often differ only at one."""
    if len(text) > length:
        text = f"{text[: length // 2]}…{text[1 - length // 2 :]}"
    return printable(text)


def without_values(reason: str) -> str:
    """Why a request was rejected, less whatever may have come from its payload."""
    start = _OWN_START.match(reason)
    assert start
    if start[0] == reason:
        return reason
    end = next((end for end in _OWN_ENDS if reason.endswith(end)), "")
    return f"{start[0].rstrip()} … {end}".strip()
