"""Every later version must pass this, on the files in format-1/ exactly as they are.

The journal was last written 4.5 s after OPENED. It has a record of every kind: three open batches,
a cancelled request, remembered ids, a drawn Θ, and a command and a reply that wait to be sent.
"""

import json
import shutil
import signal
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from random import Random

import anyio
import pytest

from tarry.core.durations import SECOND
from tarry.engine.engine import Engine
from tarry.store.sqlite import open_sqlite
from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.daemon import Daemon, stream
from tests.support.engine import microseconds, settings

FIXTURE = Path(__file__).with_name("format-1")
CONFIG = (FIXTURE / "tarry.toml").read_text()
OPENED = microseconds("2026-11-01T09:00:00.000000Z")

WAITING = (
    b'{"id":"01M6B5CN24V3RS3DTR98H6BCFN","stream":"purge","key":{"site":"us"},"reason":"deadline",'
    b'"opened_at":"2026-11-01T09:00:00.000000Z","due_at":"2026-11-01T09:00:02.500000Z",'
    b'"cost":{"service":2.5,"wait":2.5},"service":{"nodes":["home"],"targets":["home"]},"count":1,'
    b'"requests":[{"id":"a","topic":"sites/us/changed/home",'
    b'"received_at":"2026-11-01T09:00:00.000000Z","payload":{"id": "a"}}]}'
)

# Tarry, killed as it is about to run a given statement.
DOOMED = """
import os, sqlite3

def connect(*arguments, connect=sqlite3.connect, **options):
    database = connect(*arguments, **options)
    fatal = os.environ["FATAL"]
    database.set_trace_callback(lambda it: it.startswith(fatal) and os.kill(os.getpid(), 9))
    return database

sqlite3.connect = connect
from tarry.cli import main
main()
"""


def test_its_batches_are_served_at_their_deadlines_and_its_ids_are_remembered(tmp_path):
    shutil.copy(FIXTURE / "journal.db", tmp_path)
    with open_sqlite(tmp_path) as journal:
        recovered = anyio.run(journal.load)
    assert recovered.last_stamp == OPENED + 4.5 * SECOND
    engine = Engine(settings(CONFIG), recovered, OPENED + 5 * SECOND, Random(0))
    engine.receive(OPENED + 5 * SECOND, "sites/us/changed/home", b'{"id": "a"}')
    engine.advance(OPENED + 60 * SECOND)
    waiting, reply, *served = (message for _, message in engine.drain().outgoing)

    assert (waiting.topic, waiting.payload) == ("out/purge/us", WAITING)
    assert reply.topic == "tarry/tarry/reply"
    commands = {message.topic: json.loads(message.payload) for message in served}
    assert {topic: (it["due_at"][17:], it["count"]) for topic, it in commands.items()} == {
        "out/purge/eu": ("07.100000Z", 2),
        "out/robot": ("18.709480Z", 2),
        "out/digest": ("24.500000Z", 1),
    }
    purge, robot = commands["out/purge/eu"], commands["out/robot"]
    assert [it["payload"] for it in purge["requests"]] == [{"id": "b", "rev": 1}, {"id": 4}]
    assert purge["service"]["nodes"] == ["blog", "blog/feed"]
    assert (robot["service"], robot["requests"][0]["payload_base64"]) == ({"reach": 7.5}, "/w==")


def test_the_daemon_sends_it_all_even_under_another_config(tmp_path):
    with Mosquitto(tmp_path) as broker, Client(broker.port) as consumer:
        consumer.subscribe("out/#")
        daemon = Daemon(tmp_path, stream(), broker)
        daemon.state.mkdir()
        shutil.copy(FIXTURE / "journal.db", daemon.state)
        with daemon:
            waiting, *served = consumer.wait(4)
    assert waiting.payload == WAITING
    counts = {message.topic: message.json()["count"] for message in served}
    assert counts == {"out/purge/eu": 2, "out/robot": 2, "out/digest": 1}


@pytest.mark.parametrize("statement", ["INSERT", "COMMIT"])
def test_a_kill_in_the_middle_of_the_migration_leaves_it_as_it_was(tmp_path, statement):
    def content():
        with closing(sqlite3.connect(daemon.state / "journal.db")) as database:
            queries = "PRAGMA user_version", "SELECT * FROM records"
            return [database.execute(it).fetchall() for it in queries]

    with Mosquitto(tmp_path) as broker:
        command = (sys.executable, "-c", DOOMED)
        daemon = Daemon(tmp_path, CONFIG, broker, command=command, FATAL=statement)
        daemon.state.mkdir()
        shutil.copy(FIXTURE / "journal.db", daemon.state)
        before = content()
        assert daemon.spawn().wait(60) == -signal.SIGKILL
    assert content() == before and before[0] == [(1,)]
