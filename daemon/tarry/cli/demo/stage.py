"""The daemon, the embedded broker and the devices, in one process and one temporary folder."""

import json
import logging
import os
import socket
from contextlib import ExitStack, suppress
from functools import partial
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn

import anyio
from anyio.abc import TaskGroup

from tarry.cli.demo.devices import traffic, trip_time
from tarry.cli.demo.screen import Screen
from tarry.config.load import load
from tarry.config.settings import Settings
from tarry.errors import TarryError
from tarry.logs import configure_logs
from tarry.mqtt import Connection, LinkError, connect
from tarry.runtime.daemon import Daemon
from tarry.tasks import race

_COMMANDS = ("sites/+/purge", "ward/+/trip", "ci/+/build")
_RETRY = 0.5  # seconds


def perform(seconds: float | None) -> None:
    configure_logs(logging.ERROR)  # The screen shows rejections itself.
    with ExitStack() as stack:
        try:
            settings = _settings(Path(stack.enter_context(TemporaryDirectory(prefix="tarry-"))))
        except OSError as error:
            raise TarryError(f"the demo cannot start: {error}") from None
        anyio.run(_perform, settings, seconds)


def _settings(folder: Path) -> Settings:
    """Write a real config file, so that `tarry send` and the others can be pointed at the demo."""
    # A user's own broker and journal must never see the demo's traffic.
    environ = {
        name: value
        for name, value in os.environ.items()
        if value and name.startswith(("TARRY_HTTP_", "TARRY_BROKER_"))
    }
    usual = load(None, {})
    assert usual.http and usual.broker
    text = files(__package__).joinpath("streams.toml").read_text() + '\n[state]\ndir = "state"\n'
    with ExitStack() as held:  # Keep each port bound until both are chosen, so they differ.
        for section, address in (("http", usual.http), ("broker", usual.broker.listen)):
            listen = environ.get(f"TARRY_{section.upper()}_LISTEN")
            listen = listen or f"{address.host}:{_free_port(*address, held)}"
            text += f"\n[{section}]\nlisten = {json.dumps(listen)}\n"
    file = folder / "demo.toml"
    file.write_text(text)
    return load(file, environ)


def _free_port(host: str, preferred: int, held: ExitStack) -> int:
    try:
        trial = socket.create_server((host, preferred))
    except OSError:
        trial = socket.create_server((host, 0))
    return int(held.enter_context(trial).getsockname()[1])


async def _perform(settings: Settings, seconds: float | None) -> None:
    daemon = Daemon(settings)
    screen = Screen(daemon)

    async def direct() -> None:
        await daemon.started.wait()
        with screen.showing(), anyio.move_on_after(seconds):
            await race(screen.keep_score, partial(_play, daemon, screen))
        daemon.stop()
        await anyio.sleep_forever()  # the daemon ends the race, once it has stopped cleanly

    await race(daemon.run, direct)
    screen.summary()


async def _play(daemon: Daemon, screen: Screen) -> None:
    async with anyio.create_task_group() as trips:
        await _be_devices(daemon, screen, trips)


async def _be_devices(daemon: Daemon, screen: Screen, trips: TaskGroup) -> NoReturn:
    """Act as the devices, the robots and the other consumers, as an ordinary MQTT client."""
    mqtt, messages = daemon.settings.mqtt, traffic()

    def hear(topic: str, payload: bytes, _retained: bool, _ticket: int) -> None:
        with suppress(ValueError, LookupError, TypeError):  # anyone may publish on these topics
            document = json.loads(payload)
            if topic == mqtt.topic("rejected"):
                screen.rejection(document)
                return
            screen.command(document)
            if topic.endswith("/trip"):
                seconds = trip_time(document["service"]["reach"])
                trips.start_soon(make_trip, topic.removesuffix("trip"), seconds, document["id"])

    async def make_trip(corridor: str, seconds: float, command_id: Any) -> None:
        await anyio.sleep(seconds)
        with suppress(LinkError):  # Tarry then sends the command again
            report = json.dumps({"command": command_id}).encode()
            connection.send(f"{corridor}docked", report, lambda _: None)

    async def send(connection: Connection) -> None:
        last = None
        for time, topic, payload in messages:
            await anyio.sleep(0 if last is None else time - last)
            connection.send(topic, payload, lambda _: None)
            last = time

    while True:
        with suppress(LinkError):  # the broker is stopping, or the daemon will restart it
            async with connect(mqtt, client_id="tarry-demo", on_message=hear) as connection:
                await connection.subscribe([*_COMMANDS, mqtt.topic("rejected")])
                while daemon.work.problem:  # noqa: ASYNC110 (it has no event for this)
                    await anyio.sleep(0.01)
                await race(connection.closed, partial(send, connection))
        await anyio.sleep(_RETRY)
