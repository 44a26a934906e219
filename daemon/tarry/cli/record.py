"""`tarry record`: saves live traffic as a trace."""

import os
import signal
import time
from collections.abc import AsyncIterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NoReturn

import anyio
import click

from tarry.cli.connect import RECONNECT_DELAY, connect_once
from tarry.cli.options import config_option
from tarry.cli.progress import Bar, progress_bar
from tarry.config.load import load
from tarry.config.settings import Settings
from tarry.config.stream.wiring import filters_of
from tarry.errors import InputError, TarryError
from tarry.mqtt import LinkError
from tarry.runtime.clock import Clock
from tarry.tasks import race
from tarry.text import counted, printable
from tarry.traces.recording import Recording, delimiter_of

FLUSH = 0.25  # seconds between writes to the file


@click.command()
@click.argument("out", type=click.Path(path_type=Path, dir_okay=False, readable=False))
@config_option()
@click.option("--seconds", type=click.IntRange(1, 10**9), metavar="N", help="Stop after N seconds.")
@click.option("--force", is_flag=True, help="Replace OUT if it exists.")
def record(out: Path, file: Path | None, seconds: int | None, force: bool) -> None:
    """Save live traffic as a trace for `tarry replay`.

    The recorder subscribes to every stream's filters, and does not disturb the daemon. OUT must
    end in .csv, .tsv or .jsonl, optionally followed by .gz. Stop it with Ctrl-C or SIGTERM.
    """
    settings = load(file)
    name = printable(str(out))
    delimiter_of(out)
    if os.path.lexists(out) and not force:
        raise InputError(f"{name} exists; choose another name, or replace it with --force")
    with progress_bar() as bar:
        recorder = _Recorder(settings, out, force, bar)
        try:
            with closing(recorder):
                anyio.run(recorder.run, seconds)
        except OSError as error:
            raise TarryError(f"cannot write {name}: {error.strerror}") from None
    if recorder.recording:
        click.echo(f"Saved {counted(recorder.recording.count, 'message')} in {name}", err=True)


class _Recorder:
    """A recording in progress."""

    def __init__(self, settings: Settings, out: Path, force: bool, bar: Bar) -> None:
        self.recording: Recording | None = None
        self._settings = settings
        self._create = partial(Recording, out, overwrite=force)
        self._bar = bar
        self._clock = Clock(time.time_ns() // 1_000)
        self._full = False

    async def run(self, seconds: int | None) -> None:
        self._started = anyio.Event()
        stops = signal.SIGINT, signal.SIGTERM
        with anyio.open_signal_receiver(*stops) as signals:
            await race(self._listen, partial(self._keep, seconds), partial(_first, signals))

    def close(self) -> None:
        if self.recording:
            self.recording.close()

    async def _listen(self) -> NoReturn:
        """Subscribe and reconnect. Stop if the first connection fails: it is likely a mistake."""
        filters = filters_of(self._settings.streams.values())
        lost_at = None
        while True:
            try:
                async with connect_once(self._settings, self._on_message) as connection:
                    self.recording = self.recording or self._create()
                    await connection.subscribe(filters)
                    if lost_at is None:
                        self._bar.say(
                            f"Recording {', '.join(filters)} on {self._settings.mqtt.url}"
                        )
                    else:
                        gap = anyio.current_time() - lost_at
                        self._bar.say(f"Recording again; the trace has a gap of {gap:.1f}s")
                    lost_at = None
                    self._started.set()
                    await connection.closed()
            except LinkError as error:
                if not self._started.is_set():
                    raise
                if lost_at is None:
                    lost_at = anyio.current_time()
                    self._bar.say(f"tarry: {error}; trying again")
            await anyio.sleep(RECONNECT_DELAY)

    def _on_message(self, topic: str, payload: bytes, retained: bool, _ticket: int) -> None:
        # A retained message was published before the recording began, at an unknown time.
        if self.recording and not retained:
            self._full = not self.recording.write(self._clock.now(), topic, payload)

    async def _keep(self, seconds: int | None) -> None:
        """Write to the file often, so that little is lost if the recorder is killed."""
        await self._started.wait()
        assert self.recording
        advance = self._bar.begin("0 messages", seconds)
        with anyio.move_on_after(seconds):
            while not self._full:
                await anyio.sleep(FLUSH)
                self.recording.flush()
                self._bar.rename(counted(self.recording.count, "message"))
                advance(FLUSH)
            self._bar.say("Stopping, because replay cannot read a longer trace")


async def _first(signals: AsyncIterator[signal.Signals]) -> None:
    await anext(signals)
