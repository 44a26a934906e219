"""Helpers for tasks that run side by side."""

from collections.abc import Awaitable, Callable

import anyio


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
