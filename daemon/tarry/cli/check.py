"""`tarry check`: a config's mistakes, and what one message would get."""

import json
from collections.abc import Mapping
from pathlib import Path
from random import Random

import click

from tarry.cli.options import config_option, read_payload, read_topic
from tarry.config.load import load
from tarry.config.settings import Settings, Stream
from tarry.core.costs.model import Footprint, Location
from tarry.core.costs.python import PythonCost
from tarry.core.costs.submodular import counterexample
from tarry.core.durations import LONGEST, spell
from tarry.engine.engine import Engine
from tarry.engine.inbound.router import Request, Router
from tarry.engine.open_batch import named_key
from tarry.engine.recovery import Recovered
from tarry.errors import ConfigError, TarryError
from tarry.mqtt import LinkError
from tarry.mqtt.dial import tls_context
from tarry.text import printable


@click.command()
@config_option()
@click.option("--topic", metavar="T", help="Show what a message on this topic would get.")
@click.option("--payload", metavar="P", help="That message's payload; - reads standard input.")
def check(file: Path | None, topic: str | None, payload: str | None) -> None:
    """Check a config, and try a message on it.

    Nothing is sent or stored. A python cost model is sampled for a counterexample to what the
    guarantees assume. The exit status is 1 if the message would be rejected.

    \b
      tarry check -c tarry.toml --topic requests/blog/feed --payload '{"rev": 7}'
    """
    if payload is not None and topic is None:
        raise click.UsageError("--payload needs --topic")
    settings = load(file)
    if topic is None:
        _load_certificates(settings)
        for stream in settings.streams.values():
            _sample(settings, stream, [])
        _summarize(settings)
    else:
        _try(settings, read_topic(topic), read_payload(payload or ""))


def _load_certificates(settings: Settings) -> None:
    if settings.mqtt.ca_file or settings.mqtt.cert_file:
        try:
            tls_context(settings.mqtt)
        except LinkError as error:
            raise ConfigError(f"{settings.file or 'the default config'}: {error}") from None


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
    _show(
        {
            "broker": settings.mqtt.url + (" (embedded)" if settings.broker else ""),
            "journal": "PostgreSQL" if settings.state.url else settings.state.dir,
            "page": f"http://{settings.http.local}/" if settings.http else "off",
        }
    )
    for stream in settings.streams.values():
        click.echo()
        max_wait = "off" if stream.caps.max_wait is None else spell(stream.caps.max_wait)
        _show(
            {
                "stream": stream.name,
                "subscribe": stream.subscribe.text,
                "publish": stream.destination,
                "model": stream.model_name,
                "policy": f"{stream.policy}, max_wait {max_wait}",
            }
        )


def _try(settings: Settings, topic: str, payload: bytes) -> None:
    """Run the message through the daemon's own engine, to the command that it would get alone."""
    engine = Engine(settings, Recovered([]), 0, Random())
    engine.receive(0, topic, payload)
    deadline = engine.next_deadline() or 0
    if deadline > LONGEST:
        raise TarryError("it would wait for over 100 years; check its location, or set max_wait")
    engine.advance(deadline + 1)
    effects = engine.drain()
    request = Router(settings.streams.values()).route(topic, payload)
    if request.stream is None:
        filters = ", ".join(stream.subscribe.text for stream in settings.streams.values())
        raise TarryError(printable(f"no stream subscribes to {topic}; the filters are {filters}"))
    for rejected in effects.rejected:
        raise TarryError(printable(f"stream {rejected.stream} would reject it: {rejected.text}"))

    assert isinstance(request, Request)
    stream, footprint, [served] = request.stream, request.footprint, effects.served
    _sample(settings, stream, [str(footprint.location)])
    key = named_key(stream, request.key)
    _show(
        {
            "stream": stream.name,
            "key": json.dumps(key, ensure_ascii=False),
            **({} if request.id is None else {"id": request.id}),
            "footprint": json.dumps(served.batch.service, ensure_ascii=False),
            "cost": _itemized(footprint),
            "alone": f"served after {spell(served.batch.wait)}, with reason {served.batch.reason}",
            "publish": stream.publish.fill(key) if stream.publish else stream.destination,
        }
    )


def _itemized(footprint: Footprint) -> str:
    setup = footprint.cost - sum(weight for _, weight in footprint.pieces)
    parts = [f"{name} {spell(weight)}" for name, weight in (("setup", setup), *footprint.pieces)]
    return spell(footprint.cost) + (f" = {' + '.join(parts)}" if footprint.pieces else "")


def _show(facts: Mapping[str, object]) -> None:
    for name, value in facts.items():
        click.echo(f"{name:<10} {printable(str(value))}")
