"""Helpers for text: detect its encoding, and make it safe and short for a terminal or a page."""

import codecs
import json

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def detect_encoding(start: bytes, declared: str | None = None) -> str:
    """The encoding of a file that starts with these bytes. A byte order mark beats `declared`."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if declared:
        return declared
    if b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8"


def printable(text: str) -> str:
    """Escape every character that could control a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def printable_json(text: str) -> str:
    """Like `printable`, but the result is one line, and JSON keeps its meaning."""
    if text.isprintable():
        return text
    spaced = (" " if c in "\t\r\n" else c for c in text)
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in spaced)


def counted(count: int, one: str, many: str | None = None) -> str:
    """A count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def approximately(micros: float) -> str:
    """Format a duration for a sentence, such as "4 ms", "1.9 s", "45 s" or "2.5 min"."""
    if 0 < micros < 1_000:
        return "under 1 ms"
    seconds = micros / 1_000_000
    if 0 < seconds < 0.9995:
        return f"{seconds * 1_000:.0f} ms"
    if seconds < 120:
        amount, unit = seconds, "s"
    elif seconds < 7_200:
        amount, unit = seconds / 60, "min"
    else:
        amount, unit = seconds / 3_600, "h"
    return f"{round(amount, 1):g} {unit}" if amount < 10 else f"{amount:,.0f} {unit}"


def clipped(text: str, length: int = 48) -> str:
    """Shorten text in the middle, since similar names often differ only at one end."""
    if len(text) > length:
        text = f"{text[: length // 2]}…{text[1 - length // 2 :]}"
    return printable(text)
