"""The webhook's connection to the broker, and the checks that a request passes on its way there.

A request goes through the broker like any other message. It therefore reaches the worker that owns
its shard, and the broker keeps it while the journal or the database is unavailable.
"""

import asyncio
import secrets
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import NoReturn

import anyio
import structlog

from tarry.config.settings import Settings, Stream
from tarry.config.topics import UNSAFE, embedded_problem
from tarry.engine.effects import RejectedMessage
from tarry.engine.inbound.router import Filtered, Rejection, Request, Router
from tarry.engine.limits import REJECTED_BYTES
from tarry.engine.open_batch import lone_size
from tarry.monitor.view import View, now_of, states_of
from tarry.mqtt import Connection, Refusal, connect
from tarry.mqtt.link import Link
from tarry.tasks import Wakeup, race

BROKER_TIME = 5.0  # Seconds for the broker to accept a request. GitHub waits for 10 in all.
REFUSAL_TIME = 30.0  # Seconds that a refusal makes Tarry unready, unless a request succeeds.

# This happens when a shard has never had a worker, or its worker has not yet reloaded.
_UNHEARD = Refusal("nobody subscribes to its topic yet", too_large=False)


class RefusedError(Exception):
    """A refused request. `reason` is in our own words, with a "…" where `value` belongs."""

    def __init__(
        self, status: int, reason: str, stream: Stream | None = None, value: str | None = None
    ) -> None:
        self.status = status
        self.rejection = Rejection(stream, reason, value)
        super().__init__(self.rejection.text)

    def count(self, view: View, topic: str) -> None:
        """Show the refusal in the metrics and on the page, like a rejected MQTT message."""
        rejection = self.rejection
        name = rejection.stream.name if rejection.stream else None
        shown = topic.encode(errors="replace")[:REJECTED_BYTES].decode(errors="ignore")
        reason = f"webhook {self.status}: {rejection.reason}"
        totals = view.totals.of(name or "")
        totals.outcomes["rejected"] += 1
        totals.rejections.append(
            RejectedMessage(name, now_of(view), shown, reason, rejection.value)
        )


class Relay(Link):
    """Publishes the webhook's requests, and refuses any that would be lost afterwards."""

    def __init__(self, view: View) -> None:
        super().__init__(structlog.get_logger(link="webhook"))
        settings = view.settings
        self._view = view
        self._mqtt = settings.mqtt
        self._client_id = _client_id(settings)
        self._alone = not settings.state.url
        self._own = {settings.mqtt.topic(it) for it in ("status", "rejected", "control", "reply")}
        self._embedded = settings.broker is not None
        self._filters: set[str] = set()
        # Set once the broker keeps every stream's requests. Before that it would drop them.
        self._subscribed = asyncio.Event()
        self._changed = Wakeup()
        self._refusal_until = 0.0
        self._refusal = ""
        self._answers: set[asyncio.Future[Refusal | None]] = set()
        self.update_streams(settings.streams)

    @property
    def trouble(self) -> str | None:
        """Why requests are being refused, or None if they are accepted."""
        refusal = self._refusal if anyio.current_time() < self._refusal_until else None
        waiting = None if self._subscribed.is_set() else "not yet subscribed"
        return self.problem or waiting or refusal

    def update_streams(self, streams: Mapping[str, Stream]) -> None:
        """Route by these streams. Requests wait until any new filter is subscribed."""
        self._router = Router(streams.values(), embedded=self._embedded)
        before = self._filters
        self._filters = {f for it in streams.values() for f in it.filters()}
        if not self._filters <= before:
            self._subscribed.clear()
            self._changed.set()

    async def publish(self, topic: str, payload: bytes) -> None:
        """Publish a request, and return once the broker has it. Raises RefusedError."""
        stream = self._check(topic, payload)
        try:
            with anyio.fail_after(BROKER_TIME):
                refusal = await self._send(topic, payload)
        except TimeoutError:
            raise RefusedError(503, self.trouble or "the broker did not answer in time") from None
        if refusal is None:
            self._refusal_until = 0.0
        elif refusal.too_large:
            raise RefusedError(413, refusal.reason, stream)
        else:
            self._refusal = f"the broker refused a request: {refusal.reason}"
            self._refusal_until = anyio.current_time() + REFUSAL_TIME
            raise RefusedError(503, self._refusal, stream)

    def _check(self, topic: str, payload: bytes) -> Stream:
        """Refuse a request that no stream would accept, while the sender can still be told.

        If one stream accepts it, the request goes on, and any other stream that shares the filter
        rejects it as it would a message from MQTT. Returns the stream to count a later refusal for.
        """
        verdicts = [
            (it.stream, it)
            for it in self._router.route(topic, payload)
            if it.stream and self._has_shard(it.stream, topic)
        ]
        if not verdicts or topic in self._own:
            raise RefusedError(404, "no stream takes this topic")
        first = verdicts[0][0]
        problem = self._topic_problem(topic)
        if problem:
            raise RefusedError(422, problem, first)
        refusals = []
        for stream, verdict in verdicts:
            if isinstance(verdict, Filtered):  # This is no error. The stream will count it.
                continue
            refusal = self._refusal_by(verdict, topic, payload)
            if refusal is None:
                return stream
            refusals.append(refusal)
        if refusals:  # A temporary refusal has the highest status, and makes the sender try again.
            raise max(refusals, key=lambda it: it.status)
        return first

    def _refusal_by(
        self, verdict: Request | Rejection, topic: str, payload: bytes
    ) -> RefusedError | None:
        """The reason why one stream's engine would reject the request, if it would."""
        if isinstance(verdict, Rejection):
            return RefusedError(422, verdict.reason, verdict.stream, verdict.value)
        stream = verdict.stream
        size = lone_size(verdict, topic, payload)
        most = stream.caps.max_bytes
        if most and size > most:
            problem = f"the request needs a command of {size} bytes, and max_bytes is {most}"
            return RefusedError(413, problem, stream)
        if any(it.queue.full for it in states_of(self._view, stream.name)):
            return RefusedError(
                503, "too many of the stream's commands are waiting to start", stream
            )
        return None

    def _has_shard(self, stream: Stream, topic: str) -> bool:
        """A worker subscribes only to the listed values of `shard_by`."""
        if not (stream.shard_by and self._view.settings.state.url):
            return True
        key, _ = next(filter(None, (it.match(topic) for it in stream.subscribe.filters)))
        return key[stream.subscribe.names.index(stream.shard_by)] in stream.shards

    def _topic_problem(self, topic: str) -> str | None:
        """Why the broker cannot carry this topic, or None if it can."""
        if not topic or "+" in topic or "#" in topic or UNSAFE.search(topic):
            return "a topic must be text in UTF-8, with no +, # or control character"
        return embedded_problem(topic) if self._embedded else None

    async def _send(self, topic: str, payload: bytes) -> Refusal | None:
        if self.connection:
            await self._subscribed.wait()
        if not self.connection or self.connection.lost:
            raise RefusedError(503, "no connection to the broker")
        answer: asyncio.Future[Refusal | None] = asyncio.get_running_loop().create_future()
        self._answers.add(answer)
        try:
            unheard = partial(_settle, answer, _UNHEARD)
            self.connection.send(topic, payload, partial(_settle, answer), unheard=unheard)
            return await answer
        finally:
            self._answers.remove(answer)

    def _connect(self) -> AbstractAsyncContextManager[Connection]:
        return connect(self._mqtt, client_id=self._client_id, persistent=self._alone)

    async def _serve(self, connection: Connection) -> NoReturn:
        self.problem = None
        await race(connection.closed, self._await_subscriptions)
        raise AssertionError("both jobs run until the connection is lost")

    async def _await_subscriptions(self) -> NoReturn:
        """Wait for each config's subscriptions. They then last through any disconnection."""
        while True:
            await anyio.sleep(0.02)  # Sleep first, so that the intake has seen a reload.
            if not self._view.work.problem:
                self._subscribed.set()
                await self._changed.wait()

    def _lost(self) -> None:
        self._subscribed.clear()  # The broker may have lost the sessions too.
        for answer in self._answers:
            if not answer.done():
                answer.set_exception(RefusedError(503, "the connection to the broker was lost"))


def _settle(answer: asyncio.Future[Refusal | None], refusal: Refusal | None) -> None:
    if not answer.done():  # Otherwise the request has already timed out.
        answer.set_result(refusal)


def _client_id(settings: Settings) -> str:
    worker = f"-{secrets.token_hex(4)}" if settings.state.url else ""
    return f"{settings.mqtt.client_id}-webhook{worker}"
