"""Builds a `Stream` from its table, and checks the rules that involve several keys."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields as dataclass_fields
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from tarry.config.settings import Stream
from tarry.config.stream.cost import NEEDS_HANDLER, Cost
from tarry.config.stream.destination import Destination, Publish, Run
from tarry.config.stream.keys import HANDLER, KEYS, has_handler
from tarry.config.stream.post import Post, is_template, read_headers
from tarry.config.table import Table, readable, text
from tarry.config.topics import NAME
from tarry.core.batch import Caps
from tarry.core.gate import StartLimits
from tarry.core.policies.adaptive.policy import EagerAdaptive, for_learned_costs
from tarry.core.policies.base import Policy
from tarry.core.policies.envelope import GlobalShift
from tarry.core.policies.timers import Debounce, Immediate, Window

if TYPE_CHECKING:
    from tarry.config.stream.template.read import TextTemplate

T = TypeVar("T")
Values = Mapping[str, Any]  # The checked value or the default of every key.

_DESTINATIONS = ("publish", "post", "run")


def read_stream(name: str, table: Table, *, stored: bool = False) -> Stream:
    """Read one stream. The files that a `stored` table names may be gone, so they are not read."""
    table.allow(*KEYS)
    _check_presence(table)
    values = _read_values(table)
    policy = _policy(table, values)
    if not isinstance(policy, EagerAdaptive | Immediate | Window):  # These limit their own waits.
        _need_max_wait(table)
    destination = _destination(table, values, stored)
    cost: Cost = values["cost"]
    table.table("locations").each(cost.model.footprint)
    hidden = {"post": destination.alias} if isinstance(destination, Post) else {}
    stream = _build(
        Stream,
        values,
        name=name,
        definition=json.dumps({**table.values, **hidden}, sort_keys=True, default=str),
        meaning=_meaning(values),
        accept_retained=values["retained"] == "accept",
        shards=values["shards"] or (),
        policy=policy,
        caps=_build(Caps, values),
        start_limits=_build(StartLimits, values, handler=destination.is_handler),
        cost=cost.model,
        model_name=cost.name,
        learn=cost.learn,
        worth=cost.worth,
        header_templates=_header_templates(table.table("headers"), values["headers"]),
        destination=destination,
        drop_failed=values["on_failure"] == "drop",
    )
    _check_key_names(stream, table)
    _check_shards(stream, table)
    _check_effects(stream, table)
    return stream


def stored_stream(name: str, definition: str, folder: Path) -> Stream:
    """The stream that the journal's copy of a table describes, without its URL and headers."""
    source = "the journal's copy of an earlier config"
    table = Table(json.loads(definition), source, folder, f"streams.{name}")
    return read_stream(name, table, stored=True)


def advice_on(stream: Stream) -> Iterator[tuple[str, str]]:
    """Each key that is valid but probably a mistake, with the problem and a fix."""
    match stream.destination:
        case Publish(topic=topic) if re.match(r"\s*https?://", topic.text, re.IGNORECASE):
            yield (
                "publish",
                "this is taken as an MQTT topic; to call a URL, write post in its place",
            )
        case Post() as post:
            is_timer = isinstance(stream.policy, Immediate | Window | Debounce)
            if "cost" not in json.loads(stream.definition) and not is_timer:
                yield "cost", _missing_cost(stream)
            if not post.sends_body and (stream.body or stream.template):
                key = "body" if stream.body else "template"
                yield "method", f"{post.method} sends no body; remove {key}, or change the method"
            if "authorization" in map(str.lower, post.headers):
                yield "headers", "the journal stores these; move Authorization to headers_file"
        case Run(arguments=arguments):
            named = {name for argument in arguments for name in NAME.findall(argument)}
            for name in stream.key_names:
                if name in named:
                    fix = f"have the program read $TARRY_KEY_{name.upper()}"
                    yield "run", f"{{{name}}} is passed as it is written; {fix}"


def _missing_cost(stream: Stream) -> str:
    fix = 'cost = "30s"'
    if "max_wait" not in json.loads(stream.definition):
        fix += ' and max_wait = "5m"'
    return (
        "not set, so Tarry takes the response time as the cost of a call. If the endpoint answers "
        f"at once and works later, nothing will be batched: write what a call is worth, as in {fix}"
        ". If it answers when the work is done, write cost.learn = true"
    )


def _read_values(table: Table) -> Values:
    values = {}
    for name, key in KEYS.items():
        default = key.default(table.values) if callable(key.default) else key.default
        if name in table.values:
            values[name] = key.kind.read(table, name)
        elif default is None:
            values[name] = None
        else:
            values[name] = key.kind.read(
                replace(table, values={**table.values, name: default}), name
            )
    return values


def _meaning(values: Values) -> dict[str, object]:
    return {
        name: None if value is None else KEYS[name].kind.meaning(value)
        for name, value in values.items()
    }


def _build(kind: type[T], values: Values, /, **others: object) -> T:
    """Make a dataclass. Each field that is named after a key gets that key's value."""
    names = [field.name for field in dataclass_fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: values[name] for name in names if name in values} | others)


def _destination(table: Table, values: Values, stored: bool) -> Destination:
    if values["publish"]:
        return _build(Publish, values, topic=values["publish"])
    if values["run"]:
        return _build(Run, values, arguments=values["run"], folder=table.folder)
    post = _build(Post, values, url_template=values["post"])
    if stored:
        return post
    if post.ca_file and not post.url_template.startswith("https:"):
        raise table.error("ca_file", "has no effect without TLS; start post with https://")
    table.get("ca_file", lambda value: readable(table.file(value)))
    secret_headers = table.get("headers_file", lambda value: read_headers(table.file(value))) or {}
    for key, headers in (("headers", post.headers), ("headers_file", secret_headers)):
        if post.login and "authorization" in map(str.lower, headers):
            raise table.error("post", f"has a login, and {key} has Authorization; keep one")
    for name in post.headers:
        if name.lower() in map(str.lower, secret_headers):
            raise table.table("headers").error(name, "is also in headers_file; keep one of them")
    return replace(post, secret_headers=secret_headers)


def _header_templates(table: Table, headers: Mapping[str, str]) -> dict[str, "TextTemplate"]:
    templates = {}
    for name, value in headers.items():
        if is_template(value):
            from tarry.config.stream.template.read import TextTemplate  # This loads Jinja.

            with table.blaming(name):
                templates[name] = TextTemplate(value, f"headers.{name}", Path(table.source))
    return templates


def _policy(table: Table, values: Values) -> Policy:
    policy: Policy = values["policy"]
    if values["cost"].learn:
        policy = for_learned_costs(policy)
    if values["seed"] is None:
        return policy
    if not isinstance(policy, GlobalShift):
        raise table.error("seed", 'only policy = "global-shift" has a seed; remove it')
    return replace(policy, seed=values["seed"])


def _check_presence(table: Table) -> None:
    """Check that the required keys are there, and that each key has the keys that it needs."""
    table.need("subscribe", lambda value: value, '"requests/#"')
    found = [name for name in _DESTINATIONS if name in table.values]
    if not found:
        fix = 'publish = "batches", post = "https://host/path" or run = ["make"]'
        raise table.error("publish", f"missing; add a line such as {fix}")
    if len(found) > 1:
        raise table.error(found[1], f"a stream has one of publish, post and run; remove {found[0]}")
    if not has_handler(table.values):
        table.need("cost", lambda value: value, '"10s", the wait that is as bad as one more batch')
    if "body" in table.values and "template" in table.values:
        raise table.error("template", "a stream has either template or body; remove one of them")
    present = {*table.values, HANDLER} if has_handler(table.values) else {*table.values}
    for name in table.values:
        needs = KEYS[name].needs
        if needs and present.isdisjoint(needs):
            problem = f"has no effect without {' or '.join(needs)}; remove it"
            raise table.error(name, NEEDS_HANDLER if HANDLER in needs else problem)


def _need_max_wait(table: Table) -> None:
    if "max_wait" in table.values:
        return
    problem = (
        'missing; add a line such as max_wait = "30s", or "off" for no cap. '
        "Without it, steady traffic could keep this stream's batches open for ever"
    )
    raise table.error("max_wait", problem)


def _check_key_names(stream: Stream, table: Table) -> None:
    """Check the `{name}` placeholders of the destination against the parts of the key."""
    if stream.fields.key and "key" in stream.subscribe.names:
        raise table.error("subscribe", "{key} is the name of fields.key; choose another")
    key_names, used = stream.key_names, {}
    match stream.destination:
        case Publish(topic=topic, done=done):
            used = {"publish": topic.names, "done": done.names if done else ()}
        case Post(names=names):
            used = {"post": names}
        case Run() if len({name.upper() for name in key_names}) < len(key_names):
            problem = "two names differ only in case, so they would share a TARRY_KEY_ variable"
            raise table.error("subscribe", f"{problem}; rename one")
    for key, names in used.items():
        for name in names:
            if name not in key_names:
                if name == "key":
                    fix = "set fields.key"
                elif stream.fields.key:
                    fix = "write {key} for the value of fields.key"
                else:
                    fix = f"add a {{{name}}} level to subscribe, or use fields.key with {{key}}"
                raise table.error(key, f"{{{name}}} is not part of the key; {fix}")
    for name in key_names:
        if stream.done and name not in stream.done.names:
            problem = f"a report would not say which {name} is done; add a {{{name}}} level"
            raise table.error("done", problem)


def _check_shards(stream: Stream, table: Table) -> None:
    if stream.shard_by is None and not stream.shards:
        return
    shard_by = table.need("shard_by", text, '"site"')
    if shard_by not in stream.subscribe.names:
        raise table.error("shard_by", f"must name a level of subscribe; add {{{shard_by}}} there")
    table.need("shards", lambda value: value, '["eu", "us"]')


def _check_effects(stream: Stream, table: Table) -> None:
    """Refuse values that would have no effect, because the user expects one."""
    if stream.meaning["retain_commands"] and not isinstance(stream.destination, Publish):
        raise table.error("retain_commands", "has no effect without publish; remove it")
    if stream.dedupe_by == "key" and not stream.fields.id:
        raise table.error("dedupe_by", "has no effect without ids; set fields.id, or remove it")
    if stream.payloads != "auto" and stream.keep == "none":
        raise table.error("payloads", 'has no effect with keep = "none"; remove one of them')
