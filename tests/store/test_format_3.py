"""Every later version must pass this, on the files in format-3/ exactly as they are.

The journal was last written 4 s after START, and has a record of every kind. In `web`, the key `us`
has a command that was asked to pause, one that was retried by hand, and a flushed batch. The batch
of `eu` opened while `max_wait` was 30 s, and that of `asia` after a reload. `robot` awaits a
report. The broker has rejected one command of `digest`, and has not answered the next.
"""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import anyio

from tarry.store.sqlite import open_sqlite
from tests.support.engine import Script, ids, seconds

FIXTURE = Path(__file__).with_name("format-3")


def test_its_commands_keep_their_order_and_its_batches_their_deadlines(tmp_path):
    shutil.copy(FIXTURE / "journal.db", tmp_path)
    with open_sqlite(tmp_path) as journal:
        assert anyio.run(journal.load).requests == 4
    with closing(sqlite3.connect(tmp_path / "journal.db")) as database:
        rows = database.execute("SELECT * FROM records").fetchall()
    script = Script((FIXTURE / "tarry.toml").read_text(), rows=rows, at=5)
    assert [it["requests"][0]["payload"] for it in script.commands] == ["unsent", "rejected"]

    script.hear(5, "docked", b"")  # It counts, because the broker had the command.
    assert (script.deliveries[-1].stream, script.deliveries[-1].outcome) == ("robot", "done")
    assert script.until(10.6).attempts == []
    script.until(10.8).end(11, 0).end(12, 1).end(13, 2).until(40).end(41, 3).finish()
    assert [(ids(it), seconds(it["due_at"])) for it in script.attempted] == [
        (["paused"], 0.5),
        (["failed"], 0.1),
        (["flushed"], 12),
        (["old"], 32),
        (["new"], 3_603.1),
    ]
