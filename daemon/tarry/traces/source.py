"""Turn bytes into lines of text. This handles gzip, encodings and the limits on size."""

import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Generator
from contextlib import ExitStack, suppress
from tempfile import SpooledTemporaryFile
from typing import IO, Any, cast

from tarry.errors import InputError
from tarry.text import detect_encoding
from tarry.traces.remarks import Remarks

LINES = 10_000_000  # including empty ones; also the most rows in a JSON array
LINE_LENGTH = 8 * 2**20  # characters in a line, or in a cell or JSON object that spans lines
TEXT_LENGTH = 8 * 2**30  # bytes in the whole file, after gzip

_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"PAR1": "a Parquet file; export it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it through zstdcat",
    b"\xfd7zX": "compressed with xz; pipe it through xzcat",
    b"BZh9": "compressed with bzip2; pipe it through bzcat",
}
_JSON_LIST = re.compile(r"\s*(?:\[\s*[{\[]|\{.{0,65536}?:\s*\[\s*\{)")
# This much is read before `_survey` measures the whole file.
_UNSURVEYED_LINES, _UNSURVEYED_TEXT = 100_000, 2**26
_TELLING = 2**29  # bytes that are enough to estimate the compression ratio
_BLOCK = 2**20
_UNDECODED = re.compile("[\udc80-\udcff]")
# Windows-1252 leaves five bytes undefined. Each maps to its own character, so names stay distinct.
_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class _Peeked(io.RawIOBase):
    """A stream whose first bytes are available as `head`. A pipe cannot seek or reliably peek."""

    def __init__(self, stream: IO[bytes] | gzip.GzipFile) -> None:
        self.head = self._unread = stream.read(4)
        self._read = getattr(stream, "read1", stream.read)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._read(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        return len(data)


class _Spooled(io.RawIOBase):
    """Makes a pipe seekable, by keeping a copy of everything that has been read."""

    def __init__(self, pipe: IO[bytes], copy: IO[bytes]) -> None:
        self._read = getattr(pipe, "read1", pipe.read)
        self._copy = copy

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._copy.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        data = self._copy.read(len(buffer))
        if not data:
            data = self._read(len(buffer))
            self._copy.write(data)
        buffer[: len(data)] = data
        return len(data)


def read_lines(
    stream: IO[bytes], encoding: str | None, remarks: Remarks
) -> Generator[str, None, None]:
    """Yield every line with its line ending. A JSON list on one long line is yielded in pieces."""
    number = length = 0
    surveyed = in_pieces = False
    stack = ExitStack()
    try:
        if not stream.seekable():
            copy = stack.enter_context(SpooledTemporaryFile(64 * _BLOCK))  # noqa: SIM115
            stream = cast(IO[bytes], io.BufferedReader(_Spooled(stream, copy)))
        start = stream.tell()
        text = _as_text(stream, encoding, remarks)
        while line := text.readline(LINE_LENGTH + 1):
            number += 1
            length += len(line)
            if len(line) > LINE_LENGTH:
                in_pieces = in_pieces or (number <= 2 and bool(_JSON_LIST.match(line)))
                if not in_pieces:
                    raise remarks.error(f"line {number} is over {LINE_LENGTH:,} characters long")
            if not surveyed and (number > _UNSURVEYED_LINES or length > _UNSURVEYED_TEXT):
                surveyed = True
                _survey(stream, start, text.encoding, in_pieces, remarks)
            if number > LINES or length > TEXT_LENGTH:
                raise _too_long(remarks)
            if not line.isascii():
                line = _repaired(line, encoding, number, remarks)
            if line != "\x1a":  # DOS's end-of-file marker
                yield line
    except EOFError:
        remarks.bad.add(number + 1, "the gzip data is cut short here")
    except (gzip.BadGzipFile, zlib.error) as error:
        raise remarks.error(f"the gzip data is damaged after line {number}: {error}") from None
    except UnicodeError as error:
        raise remarks.error(f"cannot be decoded after line {number}: {error}") from None
    except OSError as error:
        raise remarks.error(f"cannot be read: {error.strerror}") from None
    finally:
        stack.close()


def _survey(stream: IO[bytes], start: int, encoding: str, listed: bool, remarks: Remarks) -> None:
    """Refuse a file that is over the limits. This takes seconds; parsing would take minutes."""
    resume = stream.tell()
    size = stream.seek(0, io.SEEK_END) - start  # for a pipe, only what has arrived so far
    stream.seek(start)
    raw = _unpacked(stream)
    wide = encoding.startswith(("utf-16", "utf-32"))  # Any character may contain a newline byte.
    lines = length = 0
    with suppress(EOFError, gzip.BadGzipFile, zlib.error):  # `read_lines` will report it.
        while block := raw.read(_BLOCK):
            length += len(block)
            if listed:  # A row may contain a list too, so count only in blocks that have none.
                lines += 0 if b"[" in block[1:] else block.count(b"},{") + block.count(b"}, {")
            elif not wide:
                lines += block.count(b"\n") if b"\n" in block else block.count(b"\r")
            # Unpacking 8 GiB takes half a minute, so extrapolate from the first part.
            share = min((stream.tell() - start) / size, 1) if length > _TELLING else 1
            if lines > LINES or length > TEXT_LENGTH * share:
                raise _too_long(remarks)
    stream.seek(resume)


def _too_long(remarks: Remarks) -> InputError:
    return remarks.error(
        f"over the limit of {LINES:,} lines or {TEXT_LENGTH >> 30} GiB of text; replay a part of it"
    )


def _unpacked(stream: IO[bytes]) -> _Peeked:
    raw = _Peeked(stream)
    if raw.head.startswith(b"\x1f\x8b"):
        return _Peeked(gzip.GzipFile(fileobj=io.BufferedReader(raw)))
    return raw


def _as_text(stream: IO[bytes], encoding: str | None, remarks: Remarks) -> io.TextIOWrapper:
    raw = _unpacked(stream)
    if raw.head in _NOT_TEXT:
        raise remarks.error(f"this is {_NOT_TEXT[raw.head]}")
    chosen = detect_encoding(raw.head, encoding)
    errors = "strict" if chosen.startswith(("utf-16", "utf-32")) else "surrogateescape"
    try:
        return io.TextIOWrapper(io.BufferedReader(raw), chosen, errors, newline="")
    except (LookupError, ValueError):
        raise remarks.error(f"--encoding {chosen!r} is unknown; try one like cp1251") from None


def _repaired(line: str, encoding: str | None, number: int, remarks: Remarks) -> str:
    """Decode the bytes that are not valid UTF-8 as Windows-1252, and leave the rest unchanged."""
    if _UNDECODED.search(line):
        if encoding:
            raise remarks.error(f"line {number} is not valid {encoding}; check --encoding")
        remarks.note("not UTF-8, so read as Windows-1252; --encoding names another code page")
        line = line.translate(_WESTERN)
    if not unicodedata.is_normalized("NFC", line):
        remarks.note(
            "some accents are separate characters (NFD); as in the daemon, such a name matches "
            "one in the config only if both are written alike"
        )
    return line.lstrip("\ufeff")  # Files joined with cat each start with a byte order mark.
