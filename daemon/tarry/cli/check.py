"""`tarry check`: finds the mistakes in a config, and shows what would happen to one message."""

import json
import os
import re
import shlex
import ssl
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from random import Random

import click

from tarry.cli.options import config_option, read_payload, read_topic
from tarry.config.load import load
from tarry.config.settings import Settings, Stream
from tarry.config.stream.destination import Publish, Run
from tarry.config.stream.keys import COMMAND_FIELDS
from tarry.config.stream.post import Post
from tarry.config.stream.read import advice_on
from tarry.config.stream.rendering import finish
from tarry.config.topics import embedded_problem
from tarry.core.batch import Batch
from tarry.core.costs.model import Footprint, Location
from tarry.core.costs.python import PythonCost
from tarry.core.costs.submodular import counterexample
from tarry.core.durations import LONGEST, spell
from tarry.core.values import BadValueError
from tarry.delivery.run import key_variables, why_not
from tarry.engine.commands.body import Body, prepare
from tarry.engine.engine import Engine
from tarry.engine.inbound.router import Filtered, Rejection, Request, Router, Verdict
from tarry.engine.records import CommandRecord, Outgoing, decode
from tarry.engine.recovery import Recovered
from tarry.errors import ConfigError, TarryError
from tarry.mqtt import LinkError
from tarry.mqtt.embedded import server_program
from tarry.mqtt.transport import tls_context
from tarry.text import clipped, counted, printable, printable_json

Facts = dict[str, object]

_BATCH_KEYS = ("keep", "max_requests", "max_locations", "max_bytes")


@click.command()
@config_option()
@click.option("--topic", metavar="TOPIC", help="Show what would happen to a message on this topic.")
@click.option(
    "--payload", metavar="PAYLOAD", help="The message's payload, or - for standard input."
)
def check(file: Path | None, topic: str | None, payload: str | None) -> None:
    """Check a config, and try a message on it.

    With --topic, this shows the command for that message, and its rendered body and headers. The
    exit status is 1 if nothing would be sent. Nothing is really run, sent or stored.

    A cost function written in Python is also tried on sample batches, to see whether it follows
    the rules that Tarry's bounds on cost need.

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
        _dry_run(settings, read_topic(topic), read_payload(payload or ""))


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
    found = [*advice_on(stream), *_doubts_about_fields(stream)]
    if isinstance(stream.destination, Run):
        # This is no error: the program may be installed later, or be on the daemon's PATH only.
        problem = why_not(stream.destination.arguments[0], stream.destination.folder, os.environ)
        if problem:
            found.append(("run", problem))
    for key, problem in found:
        _warn(f"{settings.file}: streams.{stream.name}.{key}: {problem}")


def _doubts_about_fields(stream: Stream) -> Iterator[tuple[str, str]]:
    """The fields that a body or a template reads, and that the stream's commands never have."""
    readers = {f"headers.{name}": it for name, it in stream.header_templates.items()}
    for key, reader in {"body": stream.body, "template": stream.template, **readers}.items():
        if reader is None:
            continue
        if stream.keep == "none" and "requests" in reader.fields:
            yield key, 'it reads requests, which keep = "none" leaves empty; remove keep'
        for name in sorted(reader.fields - {*COMMAND_FIELDS, "@"}):
            yield key, f"it reads {name}, but a command has only {', '.join(COMMAND_FIELDS)}"
        paths = [re.split(r"[.\[]", path) for path in reader.paths]
        for parent, name in sorted({(it[0], it[1]) for it in paths if len(it) > 1}):
            problem = _never_given(stream, parent, name) if parent in reader.fields else None
            if problem:
                yield key, f"it reads {parent}.{name}, {problem}"


def _never_given(stream: Stream, parent: str, name: str) -> str | None:
    if parent == "key" and name not in stream.key_names:
        return f"but the key has {_listed(stream.key_names)}; add a {{{name}}} level to subscribe"
    if parent == "service" and not isinstance(stream.cost, PythonCost):
        given = stream.cost.cover().service()
        if name not in given:
            return (
                f"which the {stream.model_name} cost model never gives; its service has "
                f"{_listed(given)}, so change cost.model, or read requests instead"
            )
    return None


def _listed(names: Iterable[str]) -> str:
    joined = ", ".join(names)
    return f"only {joined}" if joined else "no fields"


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
            "webhook": settings.webhook and f"http://{settings.webhook.listen.local}/",
        }
    )
    for stream in settings.streams.values():
        click.echo()
        max_wait = "off" if stream.caps.max_wait is None else spell(stream.caps.max_wait)
        written = json.loads(stream.definition)
        _show(
            {
                "stream": stream.name,
                "subscribe": stream.subscribe.text,
                "when": written.get("when"),
                "fields": _settings(written.get("fields", {}), " from "),
                **_destination(stream),
                "model": f"{stream.model_name}, learned" if stream.learn else stream.model_name,
                "policy": f"{stream.policy}, max_wait {max_wait}",
                "batch": _settings({it: written[it] for it in _BATCH_KEYS if it in written}, " "),
                "limits": _limits(stream),
            }
        )


def _settings(values: Mapping[str, object], between: str) -> str | None:
    return ", ".join(f"{name}{between}{value}" for name, value in values.items()) or None


def _limits(stream: Stream) -> str | None:
    limits = stream.start_limits
    parts = []
    if limits.concurrency:
        parts.append(f"concurrency {limits.concurrency}")
    if limits.rate:
        parts.append(f"rate {limits.rate[0]}/{spell(limits.rate[1])}")
    if limits.cooldown:
        parts.append(f"cooldown {spell(limits.cooldown)}")
    if limits.handler:
        parts.append(f"timeout {spell(stream.timeout)}")
    return ", ".join(parts) or None


def _dry_run(settings: Settings, topic: str, payload: bytes) -> None:
    """Follow one message through the daemon's own engine, with nothing stored or sent."""
    problem = embedded_problem(topic)
    if settings.broker and problem:
        raise TarryError(problem)
    router = Router(settings.streams.values(), embedded=settings.broker is not None)
    if report := router.report(topic):
        key = json.dumps(report[0].named(report[1]), ensure_ascii=False)
        _show({"stream": report[0].name, "key": key, "done": "it reports on the key's command"})
        return
    verdicts = router.route(topic, payload)
    if verdicts[0].stream is None:
        filters = clipped(", ".join(it.subscribe.text for it in settings.streams.values()), 1_000)
        raise TarryError(printable(f"no stream subscribes to {topic}; the filters are {filters}"))
    problems = []
    for number, verdict in enumerate(verdicts):
        if number:
            click.echo()
        try:
            _show_verdict(settings, verdict, topic, payload)
        except TarryError as error:
            problems.append(str(error))
    if problems:
        raise TarryError("; ".join(problems))
    if all(isinstance(it, Filtered) for it in verdicts):
        sys.exit(1)


def _show_verdict(settings: Settings, verdict: Verdict, topic: str, payload: bytes) -> None:
    """Print what one stream does with the message. Raises TarryError if that would fail."""
    if isinstance(verdict, Filtered):
        _show({"stream": verdict.stream.name, "when": "false, so the message is ignored"})
        if verdict.doubt:
            _warn(verdict.doubt)
    elif isinstance(verdict, Rejection):
        assert verdict.stream
        raise _rejected(verdict.stream, verdict.text)
    else:
        _examine(settings, verdict.stream, [str(verdict.footprint.location)])
        if verdict.warning:
            _warn(verdict.warning)
        _follow(verdict, *_alone(settings, verdict.stream, topic, payload))


def _alone(settings: Settings, stream: Stream, topic: str, payload: bytes) -> tuple[Batch, bytes]:
    """The batch and the command that the daemon's own engine gives the message by itself."""
    now = time.time_ns() // 1_000
    settings = replace(
        settings,
        streams={stream.name: replace(stream, body=None, template=None, header_templates={})},
    )
    engine = Engine(settings, Recovered([]), now, Random())
    engine.receive(now, topic, payload)
    deadline = engine.next_deadline() or now
    if deadline - now > LONGEST:
        raise TarryError("it would wait for over 100 years; check its location, or set max_wait")
    engine.advance(deadline + 1)
    effects = engine.drain()
    for rejected in effects.rejected:
        raise _rejected(stream, rejected.text)
    records = (decode(*row) for row in effects.changes.put.items())
    [command] = (it.payload for it in records if isinstance(it, CommandRecord | Outgoing))
    return effects.served[0].batch, command


def _follow(request: Request, batch: Batch, command: bytes) -> None:
    stream, key = request.stream, request.stream.named(request.key)
    uses_location = stream.fields.location or stream.keep == "last" or stream.caps.max_locations
    cost, wait = _itemized(request.footprint), spell(batch.wait)
    if stream.learn:
        cost += ", which is a first guess until Tarry has measured a run"
    _show(
        {
            "stream": stream.name,
            "when": stream.when and "true",
            "key": json.dumps(key, ensure_ascii=False),
            "location": _listed_locations(request.footprint) if uses_location else None,
            "id": request.id,
            "footprint": json.dumps(batch.service, ensure_ascii=False),
            "cost": cost,
            "alone": f"served after {wait} if no other request arrives, with reason {batch.reason}",
            **_destination(stream, key),
            "command": printable_json(command.decode()),
        }
    )
    try:
        body = finish(prepare(stream, key, command))
    except BadValueError as error:
        raise TarryError(printable(f"the command would fail: {error}")) from None
    assert isinstance(body, Body)  # A command with one request cannot be cut.
    _show_rendered(stream, body)


def _show_rendered(stream: Stream, body: Body) -> None:
    if isinstance(stream.destination, Post):
        for name, value in {**stream.destination.headers, **body.headers}.items():
            _show({"header": f"{name}: {value}"})
        if not stream.destination.sends_body:
            return
    if not stream.body and not stream.template:
        return
    text = body.content.decode()
    if body.is_json:
        lines = [printable_json(text)]
    elif stream.template:
        lines = re.findall(r".*\n|.+", text)  # Each keeps its newline, which is shown as \n.
    else:
        lines = [text]
    for line in lines if text else ["(empty)"]:
        _show({"body": line})


def _rejected(stream: Stream, reason: str) -> TarryError:
    return TarryError(printable(f"stream {stream.name} would reject it: {reason}"))


def _listed_locations(footprint: Footprint) -> str:
    return ", ".join(str(it) for it in footprint.locations if it not in (None, "")) or "(none)"


def _itemized(footprint: Footprint) -> str:
    setup = footprint.cost - sum(weight for _, weight in footprint.pieces)
    parts = [f"{name} {spell(weight)}" for name, weight in (("setup", setup), *footprint.pieces)]
    return spell(footprint.cost) + (f" = {' + '.join(parts)}" if footprint.pieces else "")


def _show(facts: Facts) -> None:
    for name, value in facts.items():
        if value is not None:
            click.echo(f"{name:<10} {printable(str(value))}")


def _warn(text: str) -> None:
    click.echo(printable(f"tarry: warning: {text}"), err=True)


def _destination(stream: Stream, key: Mapping[str, str] | None = None) -> Facts:
    """Where commands go. A URL's path, an argument and `headers_file` may be secret."""
    match stream.destination:
        case Run(arguments=[program, *arguments], folder=folder):
            variables = [f"{n}={shlex.quote(it)}" for n, it in key_variables(key or {}).items()]
            return {
                "run": f"{program}, with {counted(len(arguments), 'argument')}, in {folder}",
                "variables": " ".join(variables) or None,
            }
        case Post() as post:
            return {
                "post": f"{post.origin}/… (the rest is hidden, because it may be secret)",
                "method": None if post.method == "POST" else post.method,
                "headers": ", ".join([*post.headers, *post.secret_headers]) or None,
            }
    publish = stream.destination
    assert isinstance(publish, Publish)
    topic, done = (
        it and (it.text if key is None else it.fill(key)) for it in (publish.topic, publish.done)
    )
    return {"publish": f"{topic} (retained)" if publish.retain_commands else topic, "done": done}
