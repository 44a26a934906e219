"""An order to the running daemon, and the replies of all its shards."""

import json
import secrets
from contextlib import suppress
from decimal import Decimal
from typing import Any

import anyio

from tarry.cli.connect import connect_once
from tarry.config.settings import BrokerAccess
from tarry.errors import TarryError
from tarry.tasks import race
from tarry.text import printable

PATIENCE = 10.0  # seconds; long enough for a shard to find a new owner


def ask(settings: BrokerAccess, order: dict[str, Any]) -> list[dict[str, Any]]:
    """Raises TarryError if the daemon is silent, or refuses the order."""
    replies = anyio.run(_ask, settings, {"transaction": secrets.token_hex(8), **order})
    for reply in replies:
        if "error" in reply:
            raise TarryError(printable(str(reply["error"])))
    return replies


async def _ask(settings: BrokerAccess, order: dict[str, Any]) -> list[dict[str, Any]]:
    replies: dict[str | None, dict[str, Any]] = {}  # by shard, as one may come twice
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
        with anyio.move_on_after(PATIENCE):
            await race(connection.closed, complete.wait)
    if not complete.is_set():
        who = f"only {', '.join(map(str, replies))}" if replies else "no daemon"
        raise TarryError(
            printable(
                f"{who} answered on {settings.mqtt.topic('reply')} in {PATIENCE:g} s. "
                "If the broker holds a session for the daemon, the order waits there"
            )
        )
    return list(replies.values())
