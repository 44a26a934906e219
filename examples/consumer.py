"""Carry out Tarry's commands, each once.

    python examples/consumer.py 'sites/+/purge' --port 18830

A command can arrive twice, with the same id. This remembers the ids that it has done, in SQLite,
and acknowledges a command only once it is done. Copies that share a database take turns, and do
each command once between them.
"""

import argparse
import fcntl
import json
import secrets
import sqlite3
import zlib
from contextlib import suppress
from pathlib import Path

from paho.mqtt import client as mqtt


def carry_out(command):
    """Your work goes here. If it writes to `database`, it commits together with the id."""
    print(command["id"], json.dumps(command["key"]), json.dumps(command["service"]), flush=True)


def on_connect(client, _data, _flags, reason, _properties):
    if reason.is_failure:
        raise SystemExit(f"the broker refused the login: {reason}")
    client.subscribe(options.filter, qos=1)


def on_message(client, _data, message):
    command = json.loads(message.payload)
    with database:  # if the work fails, the id is not kept and the broker sends the command again
        record = "INSERT OR IGNORE INTO done VALUES (?, datetime('now'))"
        if database.execute(record, [command["id"]]).rowcount:
            carry_out(command)
        database.execute("DELETE FROM done WHERE at < datetime('now', '-7 days')")
    client.ack(message.mid, message.qos)


def claim_client_id():
    """A locked file that holds this copy's client id. Two clients with one id evict each other."""
    for copy in range(100):
        path = Path(f"{options.database}-{zlib.crc32(options.filter.encode()):x}-{copy}")
        file = path.open("a+")
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not file.tell():
                print(f"consumer{secrets.token_hex(7)}", end="", file=file, flush=True)
            file.seek(0)
            return file
    raise SystemExit("too many copies")


parser = argparse.ArgumentParser(description="Carry out Tarry's commands, each once.")
parser.add_argument("filter", help="the topics that the commands come on")
parser.add_argument("--host", default="127.0.0.1")
parser.add_argument("--port", type=int, default=18830)
parser.add_argument("--database", default="consumer.db")
options = parser.parse_args()

database = sqlite3.connect(options.database, timeout=86_400)  # another copy may be at work
database.execute("CREATE TABLE IF NOT EXISTS done (id TEXT PRIMARY KEY, at TEXT NOT NULL)")
database.execute("CREATE INDEX IF NOT EXISTS done_at ON done (at)")

# With the same client id and no clean session, the broker keeps commands while this is down.
id_file = claim_client_id()
client = mqtt.Client(
    mqtt.CallbackAPIVersion.VERSION2, id_file.read(), clean_session=False, manual_ack=True
)
client.on_connect, client.on_message = on_connect, on_message
client.on_subscribe = lambda *_: print("subscribed", flush=True)
client.connect_async(options.host, options.port)
with suppress(KeyboardInterrupt):
    client.loop_forever(retry_first_connection=True)
