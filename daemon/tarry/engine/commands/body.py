"""The body: what is really sent for a command."""

from typing import cast

from tarry.config.settings import Stream
from tarry.core.values import BadValueError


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
