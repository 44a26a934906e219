"""How subcommands reach the daemon: a connection to its broker, and orders sent over it."""

import json
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from decimal import Decimal
from typing import Any

import anyio

from tarry.config.settings import BrokerAccess
from tarry.errors import TarryError
from tarry.mqtt import Connection, LinkError, connect
from tarry.tasks import race
from tarry.text import printable

RECONNECT_DELAY = 0.5  # seconds
REPLY_TIME = 10.0  # seconds, which is long enough for a shard to find a new owner


@asynccontextmanager
async def connect_once(
    settings: BrokerAccess, on_message: Callable[[str, bytes, bool, int], None] | None = None
) -> AsyncIterator[Connection]:
    """Connect with a new client id. Using the daemon's id would take over its session."""
    client_id = f"tarry-cli-{secrets.token_hex(6)}"
    async with AsyncExitStack() as stack:
        try:
            connection = await stack.enter_async_context(
                connect(settings.mqtt, client_id=client_id, on_message=on_message)
            )
        except LinkError as error:
            problem = f"cannot connect to {settings.mqtt.url}: {error}"
            if settings.broker:
                problem += ". The embedded broker runs only while `tarry run` is running"
            raise LinkError(problem) from None
        yield connection


def ask(settings: BrokerAccess, order: dict[str, Any]) -> list[dict[str, Any]]:
    """Send an order, and return the reply of each shard.

    Raises TarryError if a shard does not reply in time, or refuses the order.
    """
    replies = anyio.run(_ask, settings, {"transaction": secrets.token_hex(8), **order})
    for reply in replies:
        if "error" in reply:
            raise TarryError(printable(str(reply["error"])))
    return replies


async def _ask(settings: BrokerAccess, order: dict[str, Any]) -> list[dict[str, Any]]:
    replies: dict[str | None, dict[str, Any]] = {}  # by shard, since a reply may come twice
    complete = anyio.Event()

    def gather(_topic: str, payload: bytes, _retained: bool, _ticket: int) -> None:
        with suppress(ValueError, KeyError, TypeError, RecursionError):  # someone else's message
            reply = json.loads(payload, parse_float=Decimal)
            if reply["transaction"] == order["transaction"]:
                replies[reply.get("shard")] = reply
                if len(replies) >= reply.get("shards", 1):
                    complete.set()

    async with connect_once(settings, gather) as connection:
        await connection.subscribe([settings.mqtt.topic("reply")])
        await connection.publish(settings.mqtt.topic("control"), json.dumps(order).encode())
        with anyio.move_on_after(REPLY_TIME):
            await race(connection.closed, complete.wait)
    if not complete.is_set():
        who = f"only {', '.join(map(str, replies))}" if replies else "no daemon"
        raise TarryError(
            printable(
                f"{who} answered on {settings.mqtt.topic('reply')} in {REPLY_TIME:g} s. "
                "If the broker holds a session for the daemon, the order waits there"
            )
        )
    return list(replies.values())
