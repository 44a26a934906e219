"""Write messages to a trace file, so that replay reads back exactly the same bytes."""

import csv
import gzip
import io
import re
from base64 import b64encode
from datetime import timedelta
from pathlib import Path
from typing import IO, cast

import msgspec

from tarry.config.settings import PARSED_BYTES
from tarry.errors import InputError
from tarry.traces import source
from tarry.traces.wall_clock import EPOCH

COLUMNS = ("time", "topic", "payload", "payload_base64")
KEPT_BYTES = PARSED_BYTES + 1  # Streams treat all payloads of this size or more alike.

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".jsonl": None, ".ndjson": None}
_CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f\ufeff]")
# Match leading apostrophes too, so that text which already looks guarded survives a round trip.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@＝＋－＠]|[\t\r\n])")


def guarded(text: str) -> str:
    """Prefix an apostrophe if a spreadsheet would run the text as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def delimiter_of(path: Path) -> str | None:
    """The delimiter that the file's extension implies, or None for JSON Lines."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in _DELIMITERS:
        raise InputError(f"{path}: the name must end in .csv, .tsv or .jsonl, with or without .gz")
    return _DELIMITERS[suffix]


class Recording:
    """A new trace file, in the format that its name implies. Its methods may raise OSError."""

    def __init__(self, path: Path, *, overwrite: bool = False) -> None:
        self.count = 0
        self._delimiter = delimiter_of(path)
        self._lines = self._length = 0
        opener = gzip.open if path.suffix.lower() == ".gz" else open
        self._file = cast(IO[bytes], opener(path, "wb" if overwrite else "xb"))
        if self._delimiter:
            self._put(f"{self._delimiter.join(COLUMNS)}\r\n".encode())

    def write(self, time: int, topic: str, payload: bytes) -> bool:
        """Write one message. Return False instead if the file would exceed replay's limits."""
        stamp = f"{EPOCH + timedelta(microseconds=time):%Y-%m-%dT%H:%M:%S.%fZ}"
        row = {"time": stamp, "topic": topic, **_payload_cell(payload[:KEPT_BYTES])}
        if self._delimiter:
            line = io.StringIO()
            writer = csv.writer(line, delimiter=self._delimiter, quoting=csv.QUOTE_ALL)
            writer.writerow(guarded(row.get(name, "")) for name in COLUMNS)
            written = self._put(line.getvalue().encode())
        else:
            written = self._put(msgspec.json.encode(row) + b"\n")
        if written:
            self.count += 1
        return written

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()

    def _put(self, row: bytes) -> bool:
        self._lines += row.count(b"\n")
        self._length += len(row)
        if self._lines > source.LINES or self._length > source.TEXT_LENGTH:
            return False
        self._file.write(row)
        return True


def _payload_cell(payload: bytes) -> dict[str, str]:
    try:
        text = payload.decode()
        if not _CONTROL.search(text):
            return {"payload": text}
    except UnicodeDecodeError:
        pass
    return {"payload_base64": b64encode(payload).decode()}
