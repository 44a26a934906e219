"""A progress bar on standard error, if that is a terminal. The bar is erased at the end."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


class Bar:
    """One line of progress. Each new task replaces the previous one."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def begin(self, name: str, size: float | None) -> Callable[[float], None]:
        """Start a task, and return a function to call with each amount of progress."""
        for finished in self._progress.task_ids:
            self._progress.remove_task(finished)
        return partial(self._progress.advance, self._progress.add_task(name, total=size))

    def rename(self, name: str) -> None:
        self._progress.update(self._progress.task_ids[0], description=name)

    def reading(self, file: IO[bytes], size: int | None) -> IO[bytes]:
        self.begin("reading", size)
        if not size or self._progress.disable:
            return file
        return self._progress.wrap_file(file, task_id=self._progress.task_ids[0])  # type: ignore[arg-type]

    def say(self, text: str) -> None:
        """Print a permanent line above the bar."""
        if self._progress.disable:
            click.echo(text, err=True)
        else:
            self._progress.console.out(text, highlight=False)


@contextmanager
def progress_bar() -> Iterator[Bar]:
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as progress:
        yield Bar(progress)
