"""What passes between the engine and a way of delivering: an attempt, and its result."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from tarry.config.settings import Stream

OUTPUT_BYTES = 4_096  # of a program's last output, or of an answer's start, in a `Result`


class Attempt(NamedTuple):
    """One try at a command."""

    number: int  # names this attempt, and no other, in the answers to the engine
    stream: Stream  # as the present config has it
    command_id: str
    key: Mapping[str, str]
    body: bytes
    is_json: bool  # else it is bare text, from `body`
    after_silence: bool = False  # Whether an earlier attempt may have arrived without a response.
    revision: str = ""  # For a post whose body differs from its first one: a digest of the body.
    headers: Mapping[str, str] = {}  # The rendered values of the headers that are templates.


class Result(NamedTuple):
    """How an attempt ended. "retry" is a passing failure."""

    outcome: Literal["done", "retry", "failed"]
    cause: str = ""  # short and in our own words, such as "exit 2" or "HTTP 503": a page shows it
    output: str = ""  # the handler's own words, for the log and `tarry failed --show` alone
    retry_after: int = 0  # microseconds that the handler asked us to wait
    silent: bool = False  # Whether the attempt may have arrived, but got no response.
