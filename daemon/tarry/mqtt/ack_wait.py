"""Tune, for each client, how soon the embedded broker resends an unacknowledged message.

nats-server resends a message after `ack_wait`, but not when a client reconnects. A short wait
repeats commands to a consumer that is still working on them. A long wait withholds them from a
consumer that has crashed and restarted. So this module sets a long wait through the server's NATS
port, and shortens it briefly when a client reconnects. Tarry's own sessions always get a short
wait, because Tarry recognises resends.

The server allows WINDOW unacknowledged messages for each subscription, but also for the whole
session, and it skips any more until the wait is over. So we divide the window among a consumer's
subscriptions.
"""

import asyncio
import json
import secrets
from collections.abc import Collection
from time import monotonic
from typing import Any, NoReturn

import msgspec

from tarry.tasks import race

WINDOW = 1024
LONG = 900  # seconds
SHORT = 2
MOMENT = 0.2  # seconds; the server looks for overdue messages 0.1 s after a change
MARGIN = 0.5  # seconds; keeps messages sent since the client reconnected from being overdue

_API = "$JS.API.CONSUMER"
_STREAM = "$MQTT_msgs"
_Config = dict[str, Any]  # the settings of one subscription


class _Subscription(msgspec.Struct):
    """An MQTT subscription. The server calls it a consumer."""

    durable_name: str


class _Session(msgspec.Struct):
    """The record that the server stores at each login, and at each change of subscriptions."""

    id: str
    clean: bool = False
    cons: dict[str, _Subscription] = {}


class AckWaits:
    """A NATS connection to the server. `own` lists the client ids of Tarry's sessions."""

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, own: Collection[str]
    ) -> None:
        self._reader, self._writer = reader, writer
        self._own = own
        self._inbox = f"$MQTT.tarry.{secrets.token_hex()}"  # MQTT clients cannot subscribe to it.
        self._records: dict[str, int] = {}  # the hash of each client's latest session record
        self._sessions: asyncio.Queue[tuple[_Session, float | None]] = asyncio.Queue()
        self._replies: asyncio.Queue[bytes] = asyncio.Queue()

    async def log_in(self, user: str, password: str) -> None:
        """Log in and subscribe to session records. Raises OSError or EOFError."""
        login = json.dumps({"user": user, "pass": password, "verbose": False})
        lines = f"CONNECT {login}", "SUB $MQTT.sess.> 1", f"SUB {self._inbox} 2", "PING", ""
        self._writer.write("\r\n".join(lines).encode())
        while await self._read() != b"PONG":
            pass

    async def run(self) -> None:
        """Adjust sessions until the server stops, and then raise OSError or EOFError."""

        async def listen() -> NoReturn:
            while True:
                await self._read()

        async def work() -> NoReturn:
            while True:
                await self._adjust(*await self._sessions.get())

        await race(listen, work)

    async def _read(self) -> bytes:
        """Handle one message, and return its type."""
        kind, *words = (await self._reader.readuntil(b"\r\n")).split()
        if kind == b"PING":
            self._writer.write(b"PONG\r\n")
        elif kind == b"MSG":
            body = await self._reader.readexactly(int(words[-1]) + 2)
            if words[1] == b"2":
                self._replies.put_nowait(body)
            else:
                self._on_record(body)
        return kind

    def _on_record(self, record: bytes) -> None:
        try:
            session = msgspec.json.decode(record, type=_Session)
        except ValueError:  # A client has published something else to this subject.
            return
        came_back = False
        if not session.clean:
            came_back = self._records.get(session.id, hash(record)) == hash(record)
            self._records[session.id] = hash(record)
        self._sessions.put_nowait((session, monotonic() if came_back else None))

    async def _adjust(self, session: _Session, came_back: float | None) -> None:
        own = session.id in self._own
        owed = []
        for name in (it.durable_name for it in session.cons.values() if _is_name(it.durable_name)):
            info = await self._ask(f"INFO.{_STREAM}.{name}")
            if not (config := info.get("config")):  # The client has unsubscribed in the meantime.
                continue
            wanted = config | _wait(SHORT if own else LONG)
            if not own:
                wanted["max_ack_pending"] = max((WINDOW - 1) // len(session.cons), 1)
            if came_back and info["num_ack_pending"] and not own:
                await self._set(wanted | _wait(monotonic() - came_back + MARGIN))
                owed.append(wanted)
            elif config != wanted:
                await self._set(wanted)
        if owed:
            await asyncio.sleep(MOMENT)
        for config in owed:
            await self._set(config)

    async def _set(self, config: _Config) -> None:
        request = {"stream_name": _STREAM, "action": "update", "config": config}
        await self._ask(f"CREATE.{_STREAM}.{config['durable_name']}", json.dumps(request))

    async def _ask(self, subject: str, body: str = "") -> dict[str, Any]:
        head = f"PUB {_API}.{subject} {self._inbox} {len(body)}"
        self._writer.write(f"{head}\r\n{body}\r\n".encode())
        return msgspec.json.decode(await self._replies.get(), type=dict[str, Any])


def _wait(seconds: float) -> _Config:
    return {"ack_wait": round(seconds * 10**9)}


def _is_name(text: str) -> bool:
    return text.isascii() and text.replace("_", "").isalnum()
