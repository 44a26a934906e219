"""Log in with the most that the broker offers, and never settle for less by mishap."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

import anyio

from tarry.config.settings import Address, Mqtt
from tarry.mqtt.client import Client, OnMessage
from tarry.mqtt.connection import Connection
from tarry.mqtt.failures import (
    DeclinedError,
    HungUpError,
    LinkError,
    NotMqttError,
    RetainError,
    SilenceError,
    VersionError,
)

FIRST_PATIENCE = 2.0  # seconds for an answer to version 5, before 3.1.1 is tried too
LEAST_PATIENCE = 1.0
LOGIN_INTERVAL = 1.0  # the least that AWS IoT allows for one client id
SHARED_ID = "the broker gives every connection of this login the same client id"

_Attempt = Callable[[float | None], Awaitable[Connection]]  # given its patience

_answered_in_5: set[Address] = set()
_told_apart: set[tuple[Address, str]] = set()  # client ids that a broker has shown to be their own


@asynccontextmanager
async def connect(
    settings: Mqtt,
    *,
    client_id: str,
    persistent: bool = False,
    will: tuple[str, bytes] | None = None,
    on_message: OnMessage | None = None,
) -> AsyncIterator[Connection]:
    """Connect, or raise `LinkError`.

    A `persistent` connection resumes its session, and leaves acknowledging to the caller. Any
    other needs a `client_id` that is made for this process. The `will` is retained if the broker
    can, and leaving the context withdraws it. `on_message` gets the topic, the payload, the
    retained flag and a ticket for `ack`, but not before the body first awaits.
    """
    login = _Login(settings, client_id, persistent, will, on_message)
    named = settings.username or settings.cert_file
    if named and not persistent and (settings.address, client_id) not in _told_apart:
        await _spare_other_sessions(settings, client_id)
        connection = await login.negotiate_again()
    else:
        connection = await login.negotiate()
    connection.resume()
    try:
        yield connection
    finally:
        await connection.close()


async def end_session(settings: Mqtt, client_id: str) -> None:
    """Have the broker drop this client's subscriptions, and the messages that wait for it."""
    await (await _Login(settings, client_id, persistent=False).negotiate_again()).close()


async def _spare_other_sessions(settings: Mqtt, client_id: str) -> None:
    """A broker may take the login for the client id. A clean start would then wipe the daemon's
    session, with the requests in it. So first see whether our own id, which should have no
    session, finds one. The clean start then ends the session that this has made."""
    trial = await _Login(settings, client_id, persistent=True).negotiate()
    await trial.close()
    if trial.session_present:
        raise LinkError(f"{SHARED_ID}, so this one would wipe Tarry's session: turn that off")
    _told_apart.add((settings.address, client_id))


class _Login:
    """The attempts at one connection. The one that succeeds is paused."""

    def __init__(
        self,
        settings: Mqtt,
        client_id: str,
        persistent: bool,
        will: tuple[str, bytes] | None = None,
        on_message: OnMessage | None = None,
    ) -> None:
        self._settings = settings
        self._will = will
        self._client = partial(
            Client,
            settings,
            client_id=client_id,
            persistent=persistent,
            will=will,
            on_message=on_message,
        )

    async def negotiate(self) -> Connection:
        """3.1.1 hides refused publishes, so a broker that once spoke 5 must decline it outright."""
        if self._settings.protocol != "auto":
            return await (self._in_5 if self._settings.protocol == "5" else self._in_3)(None)
        known = self._settings.address in _answered_in_5
        try:
            return await self._in_5(None if known else FIRST_PATIENCE)
        except VersionError:
            _answered_in_5.discard(self._settings.address)
            return await self._in_3(None)
        except (HungUpError, SilenceError, NotMqttError):  # as older brokers meet version 5
            if self._settings.address in _answered_in_5:
                raise
        return await _fall_back(self._in_5, self._in_3)

    async def negotiate_again(self) -> Connection:
        """Just after another login with this client id, which a broker may find too soon."""
        with suppress(DeclinedError, HungUpError):
            return await self.negotiate()
        await anyio.sleep(LOGIN_INTERVAL)
        return await self.negotiate()

    async def _in_5(self, patience: float | None) -> Connection:
        try:
            return await self._attempt(True, True, patience)
        except RetainError:
            return await self._attempt(True, False, None)

    async def _in_3(self, patience: float | None) -> Connection:
        retained = partial(self._attempt, False, True)
        try:
            return await retained(patience)
        except HungUpError:  # which is how this version refuses a retained will
            if not self._will:
                raise
        return await _fall_back(retained, partial(self._attempt, False, False))

    async def _attempt(self, v5: bool, retain: bool, patience: float | None) -> Connection:
        connection = Connection(client := self._client(v5=v5, retain=retain))
        try:
            await connection.open(self._settings, patience)
        finally:
            if client.answered_in_5:
                _answered_in_5.add(self._settings.address)
        return connection


async def _fall_back(better: _Attempt, lesser: _Attempt) -> Connection:
    """Settle for `lesser` only if `better` fails again, once the broker is known to be up."""
    began = anyio.current_time()
    try:
        held = await lesser(None)
    except (VersionError, DeclinedError):  # it is up, and may want nothing but the better
        with suppress(HungUpError, SilenceError, NotMqttError, VersionError):
            return await better(LEAST_PATIENCE + 3 * (anyio.current_time() - began))
        raise
    try:
        connection = await better(LEAST_PATIENCE + 3 * (anyio.current_time() - began))
    except (HungUpError, SilenceError, NotMqttError, VersionError):
        return held
    except BaseException:
        await held.close()
        raise
    await held.close()
    return connection
