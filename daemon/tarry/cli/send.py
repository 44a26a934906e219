"""`tarry send`: one request, published."""

import sys
from pathlib import Path

import anyio
import click

from tarry.cli.connect import connect_once
from tarry.cli.options import config_option, read_payload, read_topic
from tarry.config.load import load
from tarry.config.settings import Settings
from tarry.engine.inbound.router import Rejection, Request, Router
from tarry.errors import InputError
from tarry.mqtt.embedded import MAX_PAYLOAD
from tarry.text import counted, printable


@click.command()
@config_option()
@click.argument("topic")
@click.argument("payload", default="")
def send(file: Path | None, topic: str, payload: str) -> None:
    """Publish one request, at QoS 1.

    The config says which broker. A PAYLOAD of - is read from standard input. On a stream's done
    topic, this is a report, as its consumer would send.

    \b
      tarry send requests/blog/feed '{"rev": 7}'
    """
    settings, topic, data = load(file), read_topic(topic), read_payload(payload)
    if settings.broker and (" " in topic or ">" in topic.split("/") or len(data) > MAX_PAYLOAD):
        raise InputError(
            "the embedded broker takes no space or level > in a topic, and no payload over 1 MiB"
        )

    async def publish() -> None:
        async with connect_once(settings) as connection:
            await connection.publish(topic, data)

    anyio.run(publish)
    doubts = _doubts(_router(settings), settings, topic, data)
    for doubt in doubts:
        click.echo(printable(f"tarry: sent, but {doubt}"), err=True)
    if not doubts and sys.stderr.isatty():  # A script gets no output on success.
        content = counted(len(data), "byte") if data else "an empty message"
        click.echo(printable(_confirmation(settings, topic, content)), err=True)


def _router(settings: Settings) -> Router | None:
    """The daemon's streams, or None if they are unknown.

    With an outside broker and no config file, the daemon runs elsewhere with a config of its own.
    """
    if settings.file is None and settings.broker is None:
        return None
    return Router(settings.streams.values(), embedded=settings.broker is not None)


def _confirmation(settings: Settings, topic: str, content: str) -> str:
    """Say what the broker has accepted, and which streams of this config read the topic."""
    router = _router(settings)
    verdicts = router.route(topic, b"") if router else ()
    names = [it.stream.name for it in verdicts if it.stream]
    if not names:
        return f"Sent {content} to {topic}."
    streams = "stream" if len(names) == 1 else "streams"
    return f"Sent {content} to {topic}, for {streams} {', '.join(names)}."


def _doubts(router: Router | None, settings: Settings, topic: str, payload: bytes) -> list[str]:
    """The ways in which the daemon will not do what the sender expects."""
    if router is None or topic == settings.mqtt.topic("control") or router.report(topic):
        return []
    verdicts = router.route(topic, payload)
    if verdicts[0].stream is None:
        if settings.file:
            return [f"no stream of {settings.file} subscribes to this topic"]
        return ["a daemon that has no config reads only requests/#"]
    accepted = any(isinstance(it, Request) for it in verdicts)
    doubts = []
    for verdict in verdicts:
        assert verdict.stream
        name = verdict.stream.name
        if isinstance(verdict, Rejection):
            doubts.append(f"stream {name} will reject it: {verdict.text}")
        elif isinstance(verdict, Request):
            if verdict.warning:
                doubts.append(verdict.warning)
        elif verdict.doubt or not accepted:  # Streams that share a filter often split its messages.
            doubts.append(f"stream {name} will ignore it: {verdict.doubt or 'when is false'}")
    return doubts
