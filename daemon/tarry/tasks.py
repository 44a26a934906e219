"""Helpers for concurrent tasks."""

import asyncio
import math
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import TypeVar

import anyio
from anyio.lowlevel import checkpoint

T = TypeVar("T")

_SLACK = 0.000_1  # seconds that a wait may end late, so that it can reuse the previous timer


class Wakeup:
    """A signal for one waiting task. It stays set until the task next waits, so none is missed.

    On a slow stream, a session waits once for each message, and a cancel scope with a new timer
    would cost as much as handling the message. So this class uses a bare future, and keeps its
    timer running from one wait to the next.
    """

    def __init__(self) -> None:
        self._is_set = False
        self._waiter: asyncio.Future[None] | None = None
        self._until = math.inf
        self._timer: asyncio.TimerHandle | None = None

    def set(self) -> None:
        self._is_set = True
        self._wake()

    async def wait(self, seconds: float | None = None) -> bool:
        """Wait for the signal. Return False on a timeout."""
        if self._is_set:
            await checkpoint()
        else:
            loop = asyncio.get_running_loop()
            self._until = math.inf if seconds is None else loop.time() + seconds
            self._arm(loop)
            self._waiter = loop.create_future()
            await self._waiter
        was_set, self._is_set = self._is_set, False
        return was_set

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _arm(self, loop: asyncio.AbstractEventLoop) -> None:
        if self._until < (self._timer.when() - _SLACK if self._timer else math.inf):
            if self._timer:
                self._timer.cancel()
            self._timer = loop.call_at(self._until, self._ring, loop)

    def _ring(self, loop: asyncio.AbstractEventLoop) -> None:
        self._timer = None
        if self._until <= loop.time():
            self._wake()
        else:
            self._arm(loop)


async def race(*jobs: Callable[[], Awaitable[object]]) -> None:
    """Run the jobs until one ends. If it failed, raise its exception, not an ExceptionGroup."""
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
    """Run `work` in its own daemon thread, so that it blocks neither other work nor the exit.

    If the caller is cancelled, a result that arrives later is passed to `discard`.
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
