"""A worker's own connection to the broker.

It keeps the status topic up to date, and shows whether the worker is fit to own shards.
"""

from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from time import monotonic
from typing import NoReturn

import structlog

from tarry.config.settings import Mqtt
from tarry.delivery.mqtt import OFFLINE, ONLINE
from tarry.mqtt import Connection, LinkError, connect
from tarry.mqtt.link import Link
from tarry.store.postgres.roster import LEASE
from tarry.tasks import Wakeup, race

GRACE = 3.0  # seconds without the broker before a worker gives up its shards


class Presence(Link):
    """Keeps the status "online" while any worker is connected.

    Every worker has the same last will, "offline". A worker that receives it publishes "online"
    again. That works however late the will arrives, and whoever owns the shards.
    """

    def __init__(self, mqtt: Mqtt, tag: str, changed: Wakeup) -> None:
        super().__init__(structlog.get_logger(link="status"))
        self._mqtt = mqtt
        self._client_id = f"{mqtt.client_id}-worker-{tag}"
        self._topic = mqtt.topic("status")
        self._changed = changed
        self._outdated = Wakeup()
        self._vouching = False
        self._fit_until = self._doubt_until = 0.0
        self._serving = False

    @property
    def fit(self) -> bool:
        return self._serving or monotonic() < self._fit_until

    def vouch(self) -> None:
        """Start publishing "online". Call this once every shard is subscribed."""
        if not self._vouching:
            self._vouching = True
            self._outdated.set()

    def fall_silent(self) -> None:
        """Stop publishing "online". Call this before leaving the roster.

        Otherwise this worker could overwrite the last worker's "offline".
        """
        self._vouching = False

    async def say_goodbye(self, others: bool) -> None:
        """Publish "offline", unless the roster lists `others`.

        Just after a last will, the listed workers may all be dead, so we publish it then too.
        """
        if self.connection and (not others or monotonic() < self._doubt_until):
            with suppress(LinkError):
                await self.connection.publish(self._topic, OFFLINE, retain=True)

    def _connect(self) -> AbstractAsyncContextManager[Connection]:
        will = self._topic, OFFLINE
        return connect(self._mqtt, client_id=self._client_id, will=will, on_message=self._heard)

    async def _serve(self, connection: Connection) -> NoReturn:
        self.problem, self._serving = None, True
        self._changed.set()
        await race(connection.closed, partial(self._announce, connection))
        raise AssertionError("both jobs run until the connection is lost")

    async def _announce(self, connection: Connection) -> NoReturn:
        try:
            await connection.subscribe([self._topic])
        except LinkError as error:
            self._warn(connection, error)
        while True:
            try:
                if self._vouching:
                    await connection.publish(self._topic, ONLINE, retain=True)
            except LinkError as error:
                self._warn(connection, error)
            await self._outdated.wait()

    def _warn(self, connection: Connection, error: LinkError) -> None:
        if not connection.lost:
            self._log.warning("the status topic may be out of date", cause=str(error))

    def _heard(self, _topic: str, payload: bytes, retained: bool, _ticket: int) -> None:
        if payload == OFFLINE:
            self._outdated.set()
            if not retained:
                self._doubt_until = monotonic() + LEASE + 1

    def _lost(self) -> None:
        if self._serving:
            self._serving = False
            self._fit_until = monotonic() + GRACE
