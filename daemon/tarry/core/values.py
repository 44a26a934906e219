"""Users' values: their text, their arithmetic, and how error messages show them."""

from decimal import ROUND_HALF_EVEN, Context, Decimal

# This has enough digits never to round. The thread's default context belongs to the program that
# imports Tarry.
EXACT = Context(prec=200, rounding=ROUND_HALF_EVEN, Emin=-9_999, Emax=9_999, clamp=0, traps=[])


class BadValueError(ValueError):
    """An invalid value from a user. The value is kept separately, so that a page can omit it.

    `reason` is Tarry's own text, with a "…" where `value` goes.
    """

    def __init__(self, reason: str, value: str | None = None) -> None:
        super().__init__(spelled_out(reason, value))
        self.reason = reason
        self.value = value


def spelled_out(reason: str, value: str | None) -> str:
    return reason if value is None else reason.replace("…", value, 1)


def plain_text(value: object) -> str:
    """`str`, but an enum of strings or of integers gives its value and not its name."""
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return int.__repr__(value)
    return str(value)


def short_repr(value: object) -> str:
    """A user's value, quoted and short enough for a message."""
    text = str(value) if isinstance(value, Decimal) else repr(value)
    return text if len(text) <= 60 else text[:59] + "…"
