"""One message, followed through the daemon's own engine with nothing stored or sent."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from random import Random

import click

from tarry.cli.facts import destination, show, warn
from tarry.config.settings import Settings, Stream
from tarry.core.batch import Batch
from tarry.core.costs.model import Footprint, Location
from tarry.core.durations import LONGEST, spell
from tarry.core.values import BadValueError
from tarry.engine.commands.body import make_body
from tarry.engine.engine import Engine
from tarry.engine.inbound.router import Filtered, Rejection, Request, Router, Verdict
from tarry.engine.records import Command, Outgoing, decode
from tarry.engine.recovery import Recovered
from tarry.errors import TarryError
from tarry.text import clipped, printable, printable_json


def dry_run(
    settings: Settings,
    topic: str,
    payload: bytes,
    examine: Callable[[Stream, list[Location]], None],
) -> None:
    """Print what the message would get. `examine` sees its stream and location first."""
    router = Router(settings.streams.values(), embedded=settings.broker is not None)
    if report := router.report(topic):
        key = json.dumps(report[0].named(report[1]), ensure_ascii=False)
        show({"stream": report[0].name, "key": key, "done": "it reports on the key's command"})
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
            _show_verdict(settings, verdict, topic, payload, examine)
        except TarryError as error:
            problems.append(str(error))
    if problems:
        raise TarryError("; ".join(problems))
    if all(isinstance(it, Filtered) for it in verdicts):
        sys.exit(1)


def _show_verdict(
    settings: Settings,
    verdict: Verdict,
    topic: str,
    payload: bytes,
    examine: Callable[[Stream, list[Location]], None],
) -> None:
    """Print what one stream does with the message. Raises TarryError if that would fail."""
    if isinstance(verdict, Filtered):
        show({"stream": verdict.stream.name, "when": "false, so the message is ignored"})
        if verdict.doubt:
            warn(verdict.doubt)
    elif isinstance(verdict, Rejection):
        assert verdict.stream
        raise _rejected(verdict.stream, verdict.text)
    else:
        examine(verdict.stream, [str(verdict.footprint.location)])
        if verdict.warning:
            warn(verdict.warning)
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
    [command] = (it.payload for it in records if isinstance(it, Command | Outgoing))
    return effects.served[0].batch, command


def _follow(request: Request, batch: Batch, command: bytes) -> None:
    stream, key = request.stream, request.stream.named(request.key)
    show(
        {
            "stream": stream.name,
            "when": stream.when and "true",
            "key": json.dumps(key, ensure_ascii=False),
            "id": request.id,
            "footprint": json.dumps(batch.service, ensure_ascii=False),
            "cost": _itemized(request.footprint),
            "alone": f"served after {spell(batch.wait)}, with reason {batch.reason}",
            **destination(stream, key),
            "command": printable_json(command.decode()),
        }
    )
    if stream.body or stream.template:
        try:
            body, is_json = make_body(stream, command)
        except BadValueError as error:
            raise TarryError(printable(f"the command would fail: {error}")) from None
        show({"body": printable_json(body.decode()) if is_json else body.decode() or "(empty)"})


def _rejected(stream: Stream, reason: str) -> TarryError:
    return TarryError(printable(f"stream {stream.name} would reject it: {reason}"))


def _itemized(footprint: Footprint) -> str:
    setup = footprint.cost - sum(weight for _, weight in footprint.pieces)
    parts = [f"{name} {spell(weight)}" for name, weight in (("setup", setup), *footprint.pieces)]
    return spell(footprint.cost) + (f" = {' + '.join(parts)}" if footprint.pieces else "")
