"""What is really sent for a command, under the config of the moment."""

from collections.abc import Mapping
from typing import cast

from tarry.config.settings import Stream
from tarry.config.stream.destination import Publish
from tarry.config.stream.post import Post
from tarry.core.values import BadValueError


def shaped(stream: Stream, key: Mapping[str, str], command: bytes) -> tuple[bytes, bool]:
    """The bytes to send, and whether they are JSON. Raises BadValueError if there are none."""
    if not _fits(stream, key):
        raise BadValueError("its key does not fit the present config")
    return make_body(stream, command)


def make_body(stream: Stream, command: bytes) -> tuple[bytes, bool]:
    """The bytes to send, and whether they are JSON. Raises BadValueError if there are none."""
    if stream.body is None:
        return command, True
    try:
        body, is_json = stream.body.render(stream.body.decode(command))
    except BadValueError as error:
        raise BadValueError(f"body: {error}") from None
    if len(body) > cast(int, most := stream.caps.max_bytes):
        raise BadValueError(f"body: it has {len(body)} bytes, and max_bytes is {most}")
    return body, is_json


def _fits(stream: Stream, key: Mapping[str, str]) -> bool:
    """The command may be from an earlier config, whose keys had other names or other rules."""
    try:
        match stream.destination:
            case Post() as post:
                post.url(key)
            case Publish(topic=topic) if any("/" in key[name] for name in topic.names):
                return False
    except (KeyError, ValueError):
        return False
    return not stream.done or tuple(key) == stream.key_names
