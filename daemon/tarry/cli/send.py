"""`tarry send`: one request, published."""

import sys
from pathlib import Path

import anyio
import click

from tarry.cli.connect import connect_once
from tarry.cli.options import config_option, read_payload, read_topic
from tarry.config.load import load
from tarry.config.settings import Settings
from tarry.engine.inbound.router import Filtered, Request, Router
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
    doubt = _doubt(settings, topic, data)
    if doubt:
        click.echo(printable(f"tarry: sent, but {doubt}"), err=True)
    elif sys.stderr.isatty():  # A script gets no output on success.
        click.echo(printable(_confirmation(settings, topic, data)), err=True)


def _confirmation(settings: Settings, topic: str, payload: bytes) -> str:
    """Say what the broker has accepted, and which streams of this config read the topic."""
    content = counted(len(payload), "byte") if payload else "an empty message"
    names = [
        name
        for name, stream in settings.streams.items()
        if any(it.match(topic) for it in stream.subscribe.filters)
    ]
    if not names:
        return f"Sent {content} to {topic}."
    streams = "stream" if len(names) == 1 else "streams"
    return f"Sent {content} to {topic}, for {streams} {', '.join(names)}."


def _doubt(settings: Settings, topic: str, payload: bytes) -> str | None:
    """What will not go as the sender expects, as far as this config can tell."""
    router = Router(settings.streams.values(), embedded=settings.broker is not None)
    if topic == settings.mqtt.topic("control") or router.report(topic):
        return None
    routed = router.route(topic, payload)
    if isinstance(routed, Request):
        return routed.warning
    if isinstance(routed, Filtered):
        return f"stream {routed.stream.name} will ignore it: {routed.text}"
    if routed.stream:
        return f"stream {routed.stream.name} will reject it: {routed.text}"
    if settings.file:
        return f"no stream of {settings.file} subscribes to this topic"
    return "a daemon that has no config reads only requests/#"
