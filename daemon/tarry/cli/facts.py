"""The lines that `tarry check` prints."""

import shlex
from collections.abc import Mapping

import click

from tarry.config.settings import Stream
from tarry.delivery.run import key_variables
from tarry.text import counted, printable

Facts = dict[str, object]


def show(facts: Facts) -> None:
    for name, value in facts.items():
        if value is not None:
            click.echo(f"{name:<10} {printable(str(value))}")


def warn(text: str) -> None:
    click.echo(printable(f"tarry: warning: {text}"), err=True)


def destination(stream: Stream, key: Mapping[str, str] | None = None) -> Facts:
    """Of one key, or of any. A URL's path, a header's value or an argument may be a secret."""
    if run := stream.run:
        program, *arguments = run.arguments
        variables = key_variables(key or {}).items()
        return {
            "run": f"{program}, with {counted(len(arguments), 'argument')}, in {run.folder}",
            "variables": " ".join(f"{name}={shlex.quote(it)}" for name, it in variables) or None,
        }
    if post := stream.post:
        return {"post": f"{post.origin}/…", "headers": ", ".join(post.headers) or None}
    publish, done = (
        it and (it.text if key is None else it.fill(key)) for it in (stream.publish, stream.done)
    )
    return {"publish": f"{publish}{' (retained)' * stream.retain_commands}", "done": done}
