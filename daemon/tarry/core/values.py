"""Users' values in error messages."""

from decimal import Decimal


class BadValueError(ValueError):
    """A fault in a user's value, with the value kept apart so that a page can leave it out.

    `reason` is in our own words, and has a "…" where `value` goes.
    """

    def __init__(self, reason: str, value: str | None = None) -> None:
        super().__init__(spelled_out(reason, value))
        self.reason = reason
        self.value = value


def spelled_out(reason: str, value: str | None) -> str:
    return reason if value is None else reason.replace("…", value, 1)


def short_repr(value: object) -> str:
    """A user's value, quoted and short enough for a message."""
    text = str(value) if isinstance(value, Decimal) else repr(value)
    return text if len(text) <= 60 else text[:59] + "…"
