"""What a stream's table may say, and hardly means. `tarry check` warns of it."""

import re
from collections.abc import Iterator

from tarry.config.settings import Stream
from tarry.config.topics import NAME


def advice_on(stream: Stream) -> Iterator[tuple[str, str]]:
    """Each doubtful key, with the problem and the cure."""
    if stream.publish and re.match(r"\s*https?://", stream.publish.text, re.IGNORECASE):
        yield "publish", "this is taken as an MQTT topic; to call a URL, write post in its place"
    if stream.run:
        named = {name for argument in stream.run.arguments for name in NAME.findall(argument)}
        for name in stream.key_names:
            if name in named:
                cure = f"have the program read $TARRY_KEY_{name.upper()}"
                yield "run", f"{{{name}}} is passed as it is written; {cure}"
    if stream.body and stream.keep == "none" and "requests" in stream.body.fields:
        yield "body", 'it reads requests, which keep = "none" leaves empty; remove keep'
