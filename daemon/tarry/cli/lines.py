"""`tarry send --lines`: publishes each line of a pipe or a file, over one connection.

One task reads lines into a bounded queue, and another publishes them in order. A line is kept until
the broker acknowledges it, so after a lost connection it is sent again and may arrive twice. When
the queue is full, reading stops, and the pipe makes the writer wait.
"""

import asyncio
import codecs
import os
import signal
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from functools import partial
from typing import NamedTuple

import anyio
import click
from anyio.lowlevel import checkpoint

from tarry.cli.connect import RECONNECT_DELAY, connect_once
from tarry.config.settings import BrokerAccess
from tarry.errors import InputError, TarryError
from tarry.mqtt import Connection, LinkError, Refusal
from tarry.mqtt.embedded import MAX_PAYLOAD
from tarry.tasks import Wakeup, race
from tarry.text import counted, printable

LINE_BYTES = MAX_PAYLOAD
QUEUED_LINES = 10_000
QUEUED_BYTES = 4 * 2**20
READ_BYTES = 2**16
IN_FLIGHT = 256  # lines. This is also the most that one lost connection can repeat.
HANG_UPS = 5  # After this many disconnects in a row on one line, the line gets the blame.
STOP_TIME = 3.0  # seconds to wait for acknowledgements after a signal
WARNINGS = 10  # The most distinct warnings to print about lines that are sent anyway.


class Line(NamedTuple):
    """A line without its line ending."""

    number: int
    payload: bytes


class LineSplitter:
    """Cuts chunks of input into lines. It skips empty lines and a UTF-8 byte order mark.

    An overlong line is never held whole. It is cut short, but stays longer than `LINE_BYTES`.
    """

    _KEPT = LINE_BYTES + len(codecs.BOM_UTF8) + len(b"\r") + 1

    def __init__(self) -> None:
        self._count = 0
        self._unfinished = b""

    def feed(self, chunk: bytes) -> Iterator[Line]:
        """The lines that this chunk completes. An empty chunk means that the input has ended."""
        *finished, rest = (self._unfinished + (chunk or b"\n")).split(b"\n")
        self._unfinished = rest[: self._KEPT]
        for text in finished:
            self._count += 1
            if self._count == 1:
                if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
                    raise InputError("the input is UTF-16; pipe it through `iconv -f utf-16`")
                text = text.removeprefix(codecs.BOM_UTF8)
            payload = text.removesuffix(b"\r")
            if payload:
                yield Line(self._count, payload)


class LineSender:
    """Sends lines to one topic. `doubts` gives the warnings about a payload, if there are any."""

    def __init__(
        self, settings: BrokerAccess, topic: str, doubts: Callable[[bytes], list[str]]
    ) -> None:
        self.acknowledged = 0
        self._settings = settings
        self._topic = topic
        self._doubts = doubts
        self._waiting: deque[Line] = deque()
        self._in_flight: dict[int, Line] = {}
        self._bytes = 0  # The size of the lines that are waiting or in flight.
        self._skipped = 0
        self._input_ended = False
        self._signal: signal.Signals | None = None
        self._warned: set[str] = set()
        # Lines up to this number were in flight when a connection was lost. They go one at a time,
        # because an MQTT 3.1.1 broker can refuse a message only by closing the connection.
        self._suspect_until = 0
        self._hang_ups = 0  # Disconnects since a line was last answered.
        self._can_send = Wakeup()
        self._can_read = Wakeup()

    async def run(self, descriptor: int) -> None:
        """Send all the input. Raises TarryError unless the broker has acknowledged every line."""
        reading = anyio.CancelScope()
        with anyio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
            await race(
                partial(self._read, descriptor, reading),
                self._publish,
                partial(self._stop_on, signals, reading),
            )
        unsent = self._skipped + len(self._waiting) + len(self._in_flight)
        summary = f"the broker acknowledged {counted(self.acknowledged, 'line')}"
        if unsent:
            summary += f", but not {counted(unsent, 'other')}"
        if self._signal:
            error = TarryError(f"stopped by {self._signal.name}; {summary}")
            error.exit_status = 128 + self._signal
            raise error
        if unsent:
            raise TarryError(summary)

    async def _stop_on(
        self, signals: AsyncIterator[signal.Signals], reading: anyio.CancelScope
    ) -> None:
        """Stop reading at a signal. Queued lines get STOP_TIME, or until a second signal."""
        self._signal = await anext(signals)
        reading.cancel()
        with anyio.move_on_after(STOP_TIME):
            await anext(signals)

    async def _read(self, descriptor: int, reading: anyio.CancelScope) -> None:
        splitter = LineSplitter()
        with reading:
            while True:
                while len(self._waiting) >= QUEUED_LINES or self._bytes >= QUEUED_BYTES:
                    await self._can_read.wait()
                chunk = await _read_chunk(descriptor)
                for line in splitter.feed(chunk):
                    self._enqueue(line)
                self._can_send.set()
                if not chunk:
                    break
        self._input_ended = True
        self._can_send.set()
        await anyio.sleep_forever()

    def _enqueue(self, line: Line) -> None:
        if len(line.payload) > LINE_BYTES:
            self._skip(line, f"it is longer than {LINE_BYTES >> 20} MiB")
            return
        if len(self._warned) < WARNINGS:
            for doubt in self._doubts(line.payload):
                self._warn_once(line, doubt)
        self._waiting.append(line)
        self._bytes += len(line.payload)

    async def _publish(self) -> None:
        """Publish until every line is answered. Reconnect, unless the first connection fails."""
        was_connected = False
        problem = None
        while True:
            try:
                async with connect_once(self._settings) as connection:
                    if problem:
                        _say("connected again")
                    was_connected = True
                    problem = None
                    await race(connection.closed, partial(self._send_all, connection))
                    return
            except LinkError as error:
                if not was_connected:
                    raise
                if str(error) != problem:
                    _say(f"{error}; trying again")
                problem = str(error)
            self._requeue()
            if self._input_ended and not self._waiting:
                return
            await anyio.sleep(RECONNECT_DELAY)

    async def _send_all(self, connection: Connection) -> None:
        """Returns when the input has ended and every line has its answer."""
        waiting, in_flight = self._waiting, self._in_flight
        while waiting or in_flight or not self._input_ended:
            while waiting and len(in_flight) < self._window():
                line = waiting.popleft()
                in_flight[line.number] = line
                connection.send(
                    self._topic,
                    line.payload,
                    partial(self._on_answer, line),
                    unheard=partial(self._warn_once, line, "nobody subscribes to this topic"),
                )
            self._can_read.set()
            await self._can_send.wait()

    def _window(self) -> int:
        oldest = next(iter(self._in_flight), 0)
        return 1 if oldest <= self._suspect_until else IN_FLIGHT

    def _on_answer(self, line: Line, refusal: Refusal | None) -> None:
        if refusal and not refusal.too_large:  # The broker would refuse the other lines too.
            raise TarryError(printable(f"the broker refused line {line.number}: {refusal.reason}"))
        del self._in_flight[line.number]
        self._bytes -= len(line.payload)
        self._hang_ups = 0
        if refusal:
            self._skip(line, refusal.reason)
        else:
            self.acknowledged += 1
        self._can_send.set()

    def _requeue(self) -> None:
        """Put the lines of a lost connection back at the front of the queue."""
        lines = list(self._in_flight.values())
        if not lines:
            return
        self._in_flight.clear()
        self._waiting.extendleft(reversed(lines))
        self._suspect_until = max(self._suspect_until, lines[-1].number)
        self._hang_ups += 1
        if self._hang_ups == HANG_UPS:
            line = self._waiting.popleft()
            self._bytes -= len(line.payload)
            self._hang_ups = 0
            self._skip(line, "the broker closes the connection over it; check its size and the ACL")

    def _skip(self, line: Line, reason: str) -> None:
        self._skipped += 1
        _say(f"line {line.number} was not sent: {reason}")

    def _warn_once(self, line: Line, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            _say(f"line {line.number}: {warning}")
            if len(self._warned) == WARNINGS:
                _say("there will be no more warnings about single lines")


async def _read_chunk(descriptor: int) -> bytes:
    """Wait for input without blocking the loop. The result is empty at the end of the input."""
    loop = asyncio.get_running_loop()
    readable = Wakeup()
    try:
        loop.add_reader(descriptor, readable.set)
    except PermissionError:  # epoll refuses a regular file, which is always ready.
        await checkpoint()
    else:
        try:
            await readable.wait()
        finally:
            loop.remove_reader(descriptor)
    return os.read(descriptor, READ_BYTES)


def _say(message: str) -> None:
    click.echo(printable(f"tarry: {message}"), err=True)
