"""`tarry check`: a config's mistakes, and what one message would get."""

import os
import ssl
from functools import partial
from pathlib import Path

import click

from tarry.cli.dry_run import dry_run
from tarry.cli.facts import destination, show, warn
from tarry.cli.options import config_option, read_payload, read_topic
from tarry.config.load import load
from tarry.config.settings import Settings, Stream
from tarry.config.stream.destination import Run
from tarry.config.stream.post import Post
from tarry.config.stream.read import advice_on
from tarry.core.costs.model import Location
from tarry.core.costs.python import PythonCost
from tarry.core.costs.submodular import counterexample
from tarry.core.durations import spell
from tarry.delivery.run import why_not
from tarry.errors import ConfigError
from tarry.mqtt import LinkError
from tarry.mqtt.embedded import server_program
from tarry.mqtt.transport import tls_context
from tarry.text import printable


@click.command()
@config_option()
@click.option("--topic", metavar="T", help="Show what a message on this topic would get.")
@click.option("--payload", metavar="P", help="That message's payload; - reads standard input.")
def check(file: Path | None, topic: str | None, payload: str | None) -> None:
    """Check a config, and try a message on it.

    Nothing is run, sent or stored. A python cost model is sampled for a counterexample to what the
    guarantees assume. The exit status is 1 if nothing would be sent for the message.

    \b
      tarry check -c tarry.toml --topic requests/blog/feed --payload '{"rev": 7}'
    """
    if payload is not None and topic is None:
        raise click.UsageError("--payload needs --topic")
    settings = load(file)
    if topic is None:
        if settings.broker:
            server_program()  # This raises an error on a machine that has no embedded broker.
        _load_certificates(settings)
        for stream in settings.streams.values():
            _examine(settings, stream, [])
        _summarize(settings)
    else:
        dry_run(
            settings, read_topic(topic), read_payload(payload or ""), partial(_examine, settings)
        )


def _load_certificates(settings: Settings) -> None:
    if settings.mqtt.ca_file or settings.mqtt.cert_file:
        try:
            tls_context(settings.mqtt)
        except LinkError as error:
            raise ConfigError(f"{settings.file or 'the default config'}: {error}") from None
    authorities = {
        stream.destination.ca_file: name
        for name, stream in settings.streams.items()
        if isinstance(stream.destination, Post)
    }
    for file, name in authorities.items():
        try:
            if file:
                ssl.create_default_context(cafile=file)
        except OSError:
            problem = f"{file} holds no certificate in PEM form"
            raise ConfigError(f"{settings.file}: streams.{name}.ca_file: {problem}") from None


def _examine(settings: Settings, stream: Stream, locations: list[Location]) -> None:
    _sample(settings, stream, locations)
    found = [*advice_on(stream)]
    # It may be installed later, or be on the daemon's PATH alone.
    run = stream.destination
    if isinstance(run, Run) and (problem := why_not(run.arguments[0], run.folder, os.environ)):
        found.append(("run", problem))
    for key, problem in found:
        warn(f"{settings.file}: streams.{stream.name}.{key}: {problem}")


def _sample(settings: Settings, stream: Stream, locations: list[Location]) -> None:
    if not isinstance(stream.cost, PythonCost):
        return
    found = counterexample(stream.cost, [*locations, *stream.locations.values()])
    if found is None:
        return
    problem = printable(f"{settings.file}: streams.{stream.name}.cost.factory: {found}")
    if not found.startswith("not checked"):
        raise ConfigError(problem)
    click.echo(f"tarry: {problem}", err=True)


def _summarize(settings: Settings) -> None:
    click.echo(f"{settings.file or 'The default config'} is valid.\n")
    show(
        {
            "broker": settings.mqtt.url + (" (embedded)" if settings.broker else ""),
            "journal": "PostgreSQL" if settings.state.url else settings.state.dir,
            "page": f"http://{settings.http.local}/" if settings.http else "off",
            "webhook": settings.webhook and f"http://{settings.webhook.listen.local}/",
        }
    )
    for stream in settings.streams.values():
        click.echo()
        max_wait = "off" if stream.caps.max_wait is None else spell(stream.caps.max_wait)
        show(
            {
                "stream": stream.name,
                "subscribe": stream.subscribe.text,
                **destination(stream),
                "model": stream.model_name + ", learned" * stream.learn,
                "policy": f"{stream.policy}, max_wait {max_wait}",
                "limits": _limits(stream),
            }
        )


def _limits(stream: Stream) -> str | None:
    limits = stream.start_limits
    said = (
        limits.concurrency and f"concurrency {limits.concurrency}",
        limits.rate and f"rate {limits.rate[0]}/{spell(limits.rate[1])}",
        limits.cooldown and f"cooldown {spell(limits.cooldown)}",
        limits.handler and f"timeout {spell(stream.timeout)}",
    )
    return ", ".join(it for it in said if isinstance(it, str)) or None
