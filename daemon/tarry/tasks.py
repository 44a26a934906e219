"""Helpers for tasks that run side by side."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import TypeVar

import anyio

T = TypeVar("T")


class Wakeup:
    """A signal for one waiting task. It stays set until the task next waits, so none is missed."""

    def __init__(self) -> None:
        self._event = anyio.Event()

    def set(self) -> None:
        self._event.set()

    async def wait(self, seconds: float | None = None) -> None:
        with anyio.move_on_after(seconds):
            await self._event.wait()
        if self._event.is_set():
            self._event = anyio.Event()


async def race(*jobs: Callable[[], Awaitable[object]]) -> None:
    """Run the jobs until one ends. What it raised is raised here as it is, not in a group."""
    failures: list[Exception] = []

    async def run(job: Callable[[], Awaitable[object]]) -> None:
        try:
            await job()
        except Exception as error:
            failures.append(error)
        tasks.cancel_scope.cancel()

    async with anyio.create_task_group() as tasks:
        for job in jobs:
            tasks.start_soon(run, job)
    if failures:
        raise failures[0]


async def in_thread(work: Callable[[], T], discard: Callable[[T], None] | None = None) -> T:
    """Run `work` in a thread of its own, which can hold up neither other work nor the exit.

    A result that comes after the caller was cancelled goes to `discard`.
    """
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    def abandon(_: Future[T]) -> None:
        if discard and not outcome.exception():
            discard(outcome.result())

    threading.Thread(target=run, daemon=True).start()
    try:
        return await asyncio.wrap_future(outcome)
    except asyncio.CancelledError:
        outcome.add_done_callback(abandon)
        raise
