"""Running tasks side by side."""

from collections.abc import Awaitable, Callable

import anyio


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
