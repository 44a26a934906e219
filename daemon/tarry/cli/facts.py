"""The lines that `tarry check` prints."""

import shlex
from collections.abc import Mapping

import click

from tarry.config.settings import Stream
from tarry.config.stream.destination import Publish, Run
from tarry.config.stream.post import Post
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
    match stream.destination:
        case Run(arguments=[program, *arguments], folder=folder):
            variables = key_variables(key or {}).items()
            return {
                "run": f"{program}, with {counted(len(arguments), 'argument')}, in {folder}",
                "variables": " ".join(f"{name}={shlex.quote(it)}" for name, it in variables)
                or None,
            }
        case Post() as post:
            return {
                "post": f"{post.origin}/…",
                "method": None if post.method == "POST" else post.method,
                "headers": ", ".join([*post.headers, *post.secret_headers]) or None,
            }
    publish = stream.destination
    assert isinstance(publish, Publish)
    topic, done = (
        it and (it.text if key is None else it.fill(key)) for it in (publish.topic, publish.done)
    )
    return {"publish": f"{topic} (retained)" if publish.retain_commands else topic, "done": done}
