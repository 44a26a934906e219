"""Bounds on what a trace may hold. docs/replay.md explains each."""

LINES = 10_000_000  # empty ones too
LINE_LENGTH = 8 * 2**20  # characters in a line, or in a cell that spans lines
TEXT_LENGTH = 8 * 2**30  # characters in all, after gzip
HEADER_LINES = 100  # lines with text among which the header is looked for
SHOWN_ROWS = 10  # bad or rejected rows that are listed; the rest are counted
