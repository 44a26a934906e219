"""Where a stream's commands go: to an MQTT topic, a URL or a program."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from tarry.config.stream.post import Post
from tarry.config.table import many
from tarry.config.topics import DoneTopic, TopicTemplate
from tarry.core.durations import SECOND


@dataclass(frozen=True, slots=True, kw_only=True)
class Publish:
    """The topic that commands are published to, and the topic on which a consumer reports."""

    topic: TopicTemplate
    retain_commands: bool
    done: DoneTopic | None

    @property
    def is_handler(self) -> bool:
        """Whether Tarry learns when the work is finished."""
        return self.done is not None

    @property
    def label(self) -> str:
        """A description that is safe to show in a log or on a page."""
        return self.topic.text


@dataclass(frozen=True, slots=True, kw_only=True)
class Run:
    """The program that performs commands."""

    arguments: tuple[str, ...] = field(repr=False)  # The program comes first.
    folder: Path  # The program's working directory.
    retry_on: frozenset[int] = frozenset()  # More exit codes that are temporary failures.
    stop_timeout: int = SECOND  # Microseconds between SIGTERM and SIGKILL.

    is_handler: ClassVar[bool] = True

    @property
    def label(self) -> str:
        """A description that is safe to show in a log or on a page."""
        return f"run {Path(self.arguments[0]).name}"


Destination = Publish | Post | Run


def read_arguments(value: object) -> tuple[str, ...]:
    """Read the value of `run`: a program and its arguments."""
    example = '["make", "-C", "site"]'
    if isinstance(value, str):
        shell = '["sh", "-c", "make && make install"]'
        raise ValueError(f"must be a list, such as {example}; for a shell, write {shell}")
    arguments = many(_argument, example)(value)
    if not arguments or not arguments[0]:
        raise ValueError(f"must start with a program, as in {example}")
    return tuple(arguments)


def _argument(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("each argument must be text; put it in double quotes")
    if "\0" in value:
        raise ValueError("an argument cannot hold a null character")
    return value
