"""Bounds on what a trace may hold. docs/limits.md lists them."""

LINES = 10_000_000  # empty ones too; also the rows of a JSON array
LINE_LENGTH = 8 * 2**20  # characters in a line, or in a cell or JSON object that spans lines
TEXT_LENGTH = 8 * 2**30  # bytes in all, after gzip
TIME_LENGTH = 128  # characters in the cell of a time
TOPIC_LENGTH = 65_535  # in that of a topic
CELL_LENGTH = 2**20  # in a row's location and key together
CELLS = 65_536  # in a row
LOCATION_TEXT = 2**29  # in all distinct locations and keys
DATES = 100_000  # distinct spellings of a day and its zone
HEADER_LINES = 100  # lines in which the header is looked for, and rows that show a column's kind
SHOWN_ROWS = 10  # bad or rejected rows that are listed; the rest are counted
