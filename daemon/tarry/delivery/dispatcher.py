"""Passes each of the engine's attempts to the code for its destination: publish, post or run."""

from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Protocol

import anyio
from anyio.abc import TaskGroup

from tarry.config.stream.destination import Publish, Run
from tarry.config.stream.post import Post
from tarry.delivery.http import Poster
from tarry.delivery.run import Runner
from tarry.engine.commands.outbox import Outbox
from tarry.engine.commands.state import Attempt, Result
from tarry.engine.effects import Effects
from tarry.engine.engine import Engine
from tarry.engine.records import Outgoing
from tarry.tasks import race

Way = Callable[[Attempt], None]
"""Begins an attempt without waiting. The result goes to the engine's `Deliveries` later."""


class Handler(Protocol):
    """A program or a URL, as a call that returns when the work is done or has failed."""

    async def attempt(self, attempt: Attempt, begun: Callable[[], None]) -> Result:
        """Make one attempt. Call `begun` when the work itself begins, so that only it is timed."""


class Dispatcher:
    """Starts, tracks and stops the attempts of one session."""

    def __init__(
        self,
        engine: Engine,
        outbox: Outbox,
        now: Callable[[], int],
        answered: Callable[[], None],
    ) -> None:
        self._engine = engine
        self._outbox = outbox
        self._now = now
        self._answered = answered
        self._ways: dict[type, Way] = {Publish: self._publish}
        self._calls: dict[int, anyio.CancelScope] = {}

    @property
    def idle(self) -> bool:
        return not self._calls

    async def serve(self, lock_folder: Path, session: Callable[[], Awaitable[None]]) -> None:
        """Run `session`. However it ends, every program and post ends with it."""
        async with Runner(lock_folder) as runner, Poster() as poster:

            async def calls() -> None:
                async with anyio.create_task_group() as tasks:
                    self._ways[Run] = partial(self._call, tasks, runner)
                    self._ways[Post] = partial(self._call, tasks, poster)
                    streams = (state.stream for state in self._engine.states.values())
                    if any(isinstance(stream.destination, Post) for stream in streams):
                        tasks.start_soon(poster.load)
                    ready.set()
                    await anyio.sleep_forever()

            async def once_ready() -> None:
                await ready.wait()
                await session()

            ready = anyio.Event()
            await race(calls, once_ready)

    def send(self, effects: Effects) -> None:
        """Start and withdraw attempts. The changes in `effects` must already be committed."""
        for attempt in effects.attempts:
            self._ways[type(attempt.stream.destination)](attempt)
        if effects.withdrawn:
            self._outbox.withdraw({*effects.withdrawn})
        for number in effects.withdrawn:
            if scope := self._calls.get(number):
                scope.cancel()

    def _publish(self, attempt: Attempt) -> None:
        """Put the message in the outbox. `delivery.mqtt` reports what becomes of it."""
        number, stream, command_id, key, body, *_ = attempt
        assert isinstance(stream.destination, Publish)
        topic = stream.destination.topic.fill(key)
        retain = stream.destination.retain_commands
        message = Outgoing(stream.name, tuple(key.values()), topic, body, retain, command_id)
        self._outbox.add([(number, message)])

    def _call(self, tasks: TaskGroup, handler: Handler, attempt: Attempt) -> None:
        """Start the call in a task of its own, so that a slow call delays nothing else."""
        self._calls[attempt.number] = anyio.CancelScope()
        tasks.start_soon(self._await_result, handler, attempt)

    async def _await_result(self, handler: Handler, attempt: Attempt) -> None:
        number, began = attempt.number, self._now()

        def begun() -> None:
            nonlocal began
            began = self._now()
            # A post counts for the rate from its end. Only then has the server surely seen it.
            if isinstance(attempt.stream.destination, Run):
                self._engine.deliveries.reached(number)
                self._answered()

        with self._calls[number]:
            result = await handler.attempt(attempt, begun)
            # The signal that stops Tarry may have stopped the handler too. So a failure during a
            # stop is ignored, and the next start tries again.
            if result.outcome == "done" or not self._engine.stopping:
                self._engine.deliveries.finished(number, result, self._now() - began)
        del self._calls[number]
        self._answered()
