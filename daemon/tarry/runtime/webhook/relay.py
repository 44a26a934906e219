"""The webhook's connection to the broker, and the checks that a request passes on its way there.

A request goes by the broker as any other does. So it reaches whichever worker owns its shard, and
is kept while the journal or the database is out.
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
from tarry.config.topics import UNSAFE
from tarry.engine.inbound.router import Filtered, Rejection, Request, Router
from tarry.engine.open_batch import lone_size
from tarry.monitor.view import View, states_of
from tarry.mqtt import Connection, Refusal, connect
from tarry.mqtt.link import Link
from tarry.runtime.webhook.refusal import RefusedError
from tarry.tasks import Wakeup, race

BROKER_TIME = 5.0  # seconds for the broker to take a request; GitHub waits for 10 in all
REFUSAL_TIME = 30.0  # seconds that a refusal shows in the readiness, unless a request passes

# As when a shard has had no worker yet, or its worker has not taken a reload up.
_UNHEARD = Refusal("nobody subscribes to its topic yet", too_large=False)


class Relay(Link):
    """The publisher of the webhook's requests. It refuses one that would be lost beyond it."""

    def __init__(self, view: View) -> None:
        super().__init__(structlog.get_logger(link="webhook"))
        settings = view.settings
        self._view = view
        self._mqtt = settings.mqtt
        self._client_id, self._alone = _client_id(settings), not settings.state.url
        self._own = {settings.mqtt.topic(it) for it in ("status", "rejected", "control", "reply")}
        self._embedded = settings.broker is not None
        self._filters: set[str] = set()
        # Set once the broker keeps every stream's requests. Before that it would drop them.
        self._subscribed = asyncio.Event()
        self._changed = Wakeup()
        self._refusal_until = 0.0
        self._refusal = ""
        self._answers: set[asyncio.Future[Refusal | None]] = set()
        self.follow(settings.streams)

    @property
    def trouble(self) -> str | None:
        """Why requests are not taken, if they are not."""
        refusal = self._refusal if anyio.current_time() < self._refusal_until else None
        waiting = None if self._subscribed.is_set() else "not yet subscribed"
        return self.problem or waiting or refusal

    def follow(self, streams: Mapping[str, Stream]) -> None:
        self._router = Router(streams.values(), embedded=self._embedded)
        before, self._filters = self._filters, {f for it in streams.values() for f in it.filters()}
        if not self._filters <= before:
            self._subscribed.clear()
            self._changed.set()

    async def publish(self, topic: str, payload: bytes) -> None:
        """Returns once the broker has it. Raises RefusedError."""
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
        if problem := self._unfit(topic):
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

    def _unfit(self, topic: str) -> str | None:
        """Why no broker, or not this one, would carry the topic."""
        if not topic or "+" in topic or "#" in topic or UNSAFE.search(topic):
            return "a topic must be text in UTF-8, with no +, # or control character"
        if self._embedded and (" " in topic or ">" in topic.split("/")):
            return "the embedded broker takes no space or level > in a topic"
        return None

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
        """A session outlives its connection, so a later problem of the work loses no request."""
        while True:
            await anyio.sleep(0.02)  # first, so that the work has taken a reload up
            if not self._view.work.problem:
                self._subscribed.set()
                await self._changed.wait()

    def _lost(self) -> None:
        self._subscribed.clear()  # the broker may have lost the sessions too
        for answer in self._answers:
            if not answer.done():
                answer.set_exception(RefusedError(503, "the connection to the broker was lost"))


def _settle(answer: asyncio.Future[Refusal | None], refusal: Refusal | None) -> None:
    if not answer.done():  # else its sender was told that the time is up
        answer.set_result(refusal)


def _client_id(settings: Settings) -> str:
    worker = f"-{secrets.token_hex(4)}" if settings.state.url else ""
    return f"{settings.mqtt.client_id}-webhook{worker}"
