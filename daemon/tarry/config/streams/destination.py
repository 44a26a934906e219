"""The keys of a stream that say where its commands go, and when they may start."""

import re
from pathlib import Path
from typing import NamedTuple

from tarry.config.document import readable
from tarry.config.post import Post, read_headers, read_url
from tarry.config.settings import Run
from tarry.config.table import Table, is_off, many, span, text, whole
from tarry.config.topics import DoneTopic, Template
from tarry.core.gate import Rate, StartLimits

RATE_ATTEMPTS = 100_000
CONCURRENCY = 10_000

NEEDS_HANDLER = "has no effect without a handler; use run or post, set done, or remove it"

_WAYS = ("publish", "post", "run")
_ONLY_WITH = {"done": "publish", "headers_file": "post", "ca_file": "post"}


class Destination(NamedTuple):
    """Exactly one of `publish`, `post` and `run`, and with `publish` perhaps `done`."""

    publish: Template | None
    post: Post | None
    run: Run | None
    done: DoneTopic | None

    @property
    def is_handler(self) -> bool:
        return self.publish is None or self.done is not None


def read_destination(table: Table, key_names: tuple[str, ...], *, stored: bool) -> Destination:
    """The files that a `stored` table names may be gone, so they are not read."""
    ways = [way for way in _WAYS if way in table.values]
    if not ways:
        cure = 'publish = "batches", post = "https://host/path" or run = ["make"]'
        raise table.error("publish", f"missing; add a line such as {cure}")
    if len(ways) > 1:
        raise table.error(ways[1], f"a stream has one of publish, post and run; remove {ways[0]}")
    for key, way in _ONLY_WITH.items():
        if key in table.values and way not in ways:
            raise table.error(key, f"has no effect without {way}; remove it")
    found = Destination(
        publish=table.get("publish", lambda value: Template(text(value))),
        post=_post(table, stored) if "post" in ways else None,
        run=table.get("run", lambda value: _run(value, table.folder)),
        done=table.get("done", lambda value: DoneTopic(text(value))),
    )
    for key, filled in (("publish", found.publish), ("post", found.post), ("done", found.done)):
        for used in filled.names if filled else ():
            if used not in key_names:
                cure = "set fields.key" if used == "key" else f"add a {{{used}}} level to subscribe"
                raise table.error(key, f"{{{used}}} is not part of the key; {cure}")
    for name in key_names:
        if found.done and name not in found.done.names:
            problem = f"a report would not say which {name} is done; add a {{{name}}} level"
            raise table.error("done", problem)
    if found.run and len({name.upper() for name in key_names}) < len(key_names):
        problem = "two names differ only in case, so they would share a TARRY_KEY_ variable"
        raise table.error("subscribe", f"{problem}; rename one")
    return found


def read_limits(table: Table, destination: Destination) -> StartLimits:
    for key in ("concurrency", "timeout", "retry_for"):
        if key in table.values and not destination.is_handler:
            raise table.error(key, NEEDS_HANDLER)
    usual = None if destination.publish else 8
    return StartLimits(
        handler=destination.is_handler,
        concurrency=table.get("concurrency", whole(1, CONCURRENCY)) or usual,
        rate=table.get("rate", _rate),
        cooldown=table.default("cooldown", lambda value: 0 if is_off(value) else span(value), 0),
    )


def _post(table: Table, stored: bool) -> Post:
    template = table.default("post", lambda value: read_url(text(value)), None)
    if stored:
        return Post(template=template)
    if "ca_file" in table.values and not template.startswith("https:"):
        raise table.error("ca_file", "has no effect without TLS; start post with https://")
    post = Post(
        template=template,
        headers=table.get("headers_file", lambda value: read_headers(table.file(value))) or {},
        ca_file=table.get("ca_file", lambda value: readable(table.file(value))),
    )
    if post.login and "authorization" in map(str.lower, post.headers):
        raise table.error("post", "has a login, and headers_file has Authorization; keep one")
    return post


def _run(value: object, folder: Path) -> Run:
    example = '["make", "-C", "site"]'
    if isinstance(value, str):
        shell = '["sh", "-c", "make && make install"]'
        raise ValueError(f"must be a list, such as {example}; for a shell, write {shell}")
    arguments = many(_argument, example)(value)
    if not arguments or not arguments[0]:
        raise ValueError(f"must start with a program, as in {example}")
    return Run(arguments=tuple(arguments), folder=folder)


def _argument(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("each argument must be text; put it in double quotes")
    if "\0" in value:
        raise ValueError("an argument cannot hold a null character")
    return value


def _rate(value: object) -> Rate | None:
    if is_off(value):
        return None
    parts = re.fullmatch(r"\s*([0-9]{1,20})\s*/\s*(\S.*)", str(value))
    if not parts:
        raise ValueError('must be attempts and a period, such as "5/1m"')
    attempts, period = int(parts[1]), span(f"1{parts[2]}" if parts[2][0].isalpha() else parts[2])
    if not 1 <= attempts <= RATE_ATTEMPTS:
        raise ValueError(f"must allow from 1 to {RATE_ATTEMPTS} attempts in its period")
    if not period:
        raise ValueError('the period must be more than 0, as in "5/1m"')
    return Rate(attempts, period)
