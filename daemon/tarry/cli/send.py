"""`tarry send`: publishes one request, or one for each line of standard input."""

import sys
from functools import partial
from pathlib import Path

import anyio
import click

from tarry.cli.connect import connect_once
from tarry.cli.lines import LineSender
from tarry.cli.options import config_option, read_payload, read_topic, standard_input
from tarry.config.load import load
from tarry.config.settings import Settings
from tarry.config.topics import embedded_problem
from tarry.engine.inbound.router import Rejection, Request, Router
from tarry.errors import InputError
from tarry.mqtt.embedded import MAX_PAYLOAD
from tarry.text import counted, printable


@click.command()
@config_option()
@click.option("--lines", is_flag=True, help="Send each line of standard input as one request.")
@click.argument("topic")
@click.argument("payload", required=False)
def send(file: Path | None, lines: bool, topic: str, payload: str | None) -> None:
    """Publish a request to the broker that the config names.

    If PAYLOAD is -, it is read from standard input. A message to a stream's done topic reports
    that a command is done, as the stream's consumer would.

    With --lines, each line is sent as soon as it arrives, and empty lines are skipped. If the
    connection is lost, Tarry reconnects and sends the unacknowledged lines again. The exit status
    is 0 only if the broker has acknowledged every line.

    \b
      tarry send requests/blog/feed '{"rev": 7}'
      tail -n 0 -F app.log | tarry send --lines requests/log
    """
    if lines and payload not in (None, "-"):
        raise click.UsageError("--lines reads standard input, so it takes no PAYLOAD")
    settings = load(file)
    topic = read_topic(topic)
    problem = embedded_problem(topic)
    if settings.broker and problem:
        raise InputError(problem)
    if lines:
        _send_lines(settings, topic)
    else:
        _send_one(settings, topic, read_payload(payload or ""))


def _send_one(settings: Settings, topic: str, payload: bytes) -> None:
    if settings.broker and len(payload) > MAX_PAYLOAD:
        raise InputError("the embedded broker takes no payload over 1 MiB")

    async def publish() -> None:
        async with connect_once(settings) as connection:
            await connection.publish(topic, payload)

    anyio.run(publish)
    doubts = _doubts(_router(settings), settings, topic, payload, mention_when=True)
    for doubt in doubts:
        click.echo(printable(f"tarry: sent, but {doubt}"), err=True)
    if not doubts:
        _confirm(settings, topic, counted(len(payload), "byte") if payload else "an empty message")


def _send_lines(settings: Settings, topic: str) -> None:
    doubts = partial(_doubts, _router(settings), settings, topic, mention_when=False)
    sender = LineSender(settings, topic, doubts)
    anyio.run(sender.run, standard_input().fileno())
    _confirm(settings, topic, counted(sender.acknowledged, "line"))


def _router(settings: Settings) -> Router | None:
    """The daemon's streams, or None if they are unknown.

    With an outside broker and no config file, the daemon runs elsewhere with a config of its own.
    """
    if settings.file is None and settings.broker is None:
        return None
    return Router(settings.streams.values(), embedded=settings.broker is not None)


def _confirm(settings: Settings, topic: str, content: str) -> None:
    """Say what the broker has accepted, and which streams of this config read the topic."""
    if not sys.stderr.isatty():  # A script gets no output on success.
        return
    router = _router(settings)
    verdicts = router.route(topic, b"") if router else ()
    names = [it.stream.name for it in verdicts if it.stream]
    message = f"Sent {content} to {topic}"
    if names:
        streams = "stream" if len(names) == 1 else "streams"
        message += f", for {streams} {', '.join(names)}"
    click.echo(printable(f"{message}."), err=True)


def _doubts(
    router: Router | None, settings: Settings, topic: str, payload: bytes, *, mention_when: bool
) -> list[str]:
    """The ways in which the daemon will not do what the sender expects.

    With `mention_when`, that includes a message that every stream's `when` skips.
    """
    if router is None or topic == settings.mqtt.topic("control") or router.report(topic):
        return []
    verdicts = router.route(topic, payload)
    if verdicts[0].stream is None:
        if settings.file:
            return [f"no stream of {settings.file} subscribes to this topic"]
        return ["without -c, Tarry cannot tell whether a stream subscribes to this topic"]
    unwanted = mention_when and not any(isinstance(it, Request) for it in verdicts)
    doubts = []
    for verdict in verdicts:
        assert verdict.stream
        name = verdict.stream.name
        if isinstance(verdict, Rejection):
            doubts.append(f"stream {name} will reject it: {verdict.text}")
        elif isinstance(verdict, Request):
            if verdict.warning:
                doubts.append(verdict.warning)
        elif verdict.doubt or unwanted:
            doubts.append(f"stream {name} will ignore it: {verdict.doubt or 'when is false'}")
    return doubts
