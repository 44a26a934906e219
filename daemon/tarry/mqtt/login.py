"""Log in to the broker, and negotiate the MQTT version and the retained last will.

Tarry prefers MQTT 5, because 3.1.1 cannot report a refused publish. Many older brokers reject
version 5 by hanging up or staying silent, which looks just like a network failure. So Tarry falls
back only after it has seen the fallback work and the preferred login fail again.
"""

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

FIRST_PATIENCE = 2.0  # seconds to wait for a response to MQTT 5 before also trying 3.1.1
LEAST_PATIENCE = 1.0
LOGIN_INTERVAL = 1.0  # seconds between logins with one client id; AWS IoT requires this
SHARED_ID = "the broker gives every connection of this login the same client id"

_Attempt = Callable[[float | None], Awaitable[Connection]]  # takes a timeout in seconds

_answered_in_5: set[Address] = set()
# The client ids that are known to have their own session.
_told_apart: set[tuple[Address, str]] = set()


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

    A `persistent` connection resumes its session, and the caller must acknowledge its messages. Any
    other connection needs a `client_id` that is unique to this process.

    The `will` is retained if the broker supports that. Leaving the context withdraws it.

    `on_message` receives the topic, the payload, the retained flag and a ticket for `ack`. It is
    not called before the body of the context first awaits.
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
    """Make the broker drop this client's subscriptions and its queued messages."""
    connection = await _Login(settings, client_id, persistent=False).negotiate_again()
    await connection.close()


async def _spare_other_sessions(settings: Mqtt, client_id: str) -> None:
    """Check that a clean start with this client id will not erase the daemon's session.

    Some brokers use the username as the client id. To detect that, we first try to resume a session
    under our own new id, which should find none. The clean start that follows removes the session
    that this check creates.
    """
    trial = await _Login(settings, client_id, persistent=True).negotiate()
    await trial.close()
    if trial.session_present:
        raise LinkError(f"{SHARED_ID}, so this one would wipe Tarry's session: turn that off")
    _told_apart.add((settings.address, client_id))


class _Login:
    """The attempts to open one connection. The connection is returned paused."""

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
        """Log in with the best version.

        Once a broker has answered in MQTT 5, we fall back only if it explicitly refuses that
        version.
        """
        if self._settings.protocol != "auto":
            attempt = self._in_5 if self._settings.protocol == "5" else self._in_3
            return await attempt(None)
        known = self._settings.address in _answered_in_5
        try:
            return await self._in_5(None if known else FIRST_PATIENCE)
        except VersionError:
            _answered_in_5.discard(self._settings.address)
            return await self._in_3(None)
        except (HungUpError, SilenceError, NotMqttError):  # typical of older brokers
            if self._settings.address in _answered_in_5:
                raise
        return await _fall_back(self._in_5, self._in_3)

    async def negotiate_again(self) -> Connection:
        """Log in just after another login with this client id. Retry once if that is too soon."""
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
        except HungUpError:  # This is how MQTT 3.1.1 refuses a retained will.
            if not self._will:
                raise
        return await _fall_back(retained, partial(self._attempt, False, False))

    async def _attempt(self, v5: bool, retain: bool, patience: float | None) -> Connection:
        client = self._client(v5=v5, retain=retain)
        connection = Connection(client)
        try:
            await connection.open(self._settings, patience)
        finally:
            if client.answered_in_5:
                _answered_in_5.add(self._settings.address)
        return connection


async def _fall_back(better: _Attempt, lesser: _Attempt) -> Connection:
    """Use `lesser` only if `better` fails again after the broker is known to be up."""
    began = anyio.current_time()
    try:
        held = await lesser(None)
    except (VersionError, DeclinedError):  # The broker is up, and may accept only `better`.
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
