"""A subcommand's own short-lived connection to the daemon's broker."""

import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

from tarry.config.settings import BrokerAccess
from tarry.mqtt import Connection, LinkError, connect


@asynccontextmanager
async def connect_once(
    settings: BrokerAccess, on_message: Callable[[str, bytes, bool, int], None] | None = None
) -> AsyncIterator[Connection]:
    """Never under the daemon's client id, which would take its session over."""
    client_id = f"tarry-cli-{secrets.token_hex(6)}"
    async with AsyncExitStack() as stack:
        try:
            connection = await stack.enter_async_context(
                connect(settings.mqtt, client_id=client_id, on_message=on_message)
            )
        except LinkError as error:
            hint = ". The embedded broker is up only while `tarry run` is" * bool(settings.broker)
            raise LinkError(f"cannot connect to {settings.mqtt.url}: {error}{hint}") from None
        yield connection
