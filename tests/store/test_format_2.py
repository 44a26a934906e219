"""Every later version must pass this, on the files in format-2/ exactly as they are.

The journal was last written 4 s after START, with the wall clock an hour ahead of the stamps. It
has a record of every kind. `build` has used its quota: one command was done, one failed, and one
awaits a retry with a held batch behind it. `robot` awaits a report, and `digest` the broker.
"""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import anyio

from tarry.core.durations import SECOND
from tarry.store.sqlite import open_sqlite
from tests.support.engine import Script, ids, seconds

FIXTURE = Path(__file__).with_name("format-2")


def test_its_commands_batches_quota_and_failures_go_on(tmp_path):
    shutil.copy(FIXTURE / "journal.db", tmp_path)
    with open_sqlite(tmp_path) as journal:
        recovered = anyio.run(journal.load)
    assert (recovered.skew, recovered.done_filters) == (3_600 * SECOND, ["docked"])
    with closing(sqlite3.connect(tmp_path / "journal.db")) as database:
        rows = database.execute("SELECT * FROM records").fetchall()
    script = Script((FIXTURE / "tarry.toml").read_text(), rows=rows, at=5)

    unsent = script.sent[0]
    assert (unsent.topic, unsent.retain, script.commands[0]["id"]) == (
        "out/digest",
        True,
        unsent.id,
    )
    assert script.send(6, "changed/eu/x", {"id": "done"}).outcomes["duplicate"] == 1
    [failure] = script.order(7, op="failed")["failed"]
    [shown] = script.order(7, op="failed", show=failure["id"])["failed"]
    assert (shown["key"], shown["cause"], shown["output"]) == ("us", "exit 2", "no rule")

    assert [it["stream"] for it in script.until(60).attempted] == ["robot"]
    assert seconds(script.commands[1]["due_at"]) == 16.77604  # by the Θ that was drawn
    script.until(62).end(63, 1).until(64)
    assert [ids(it) for it in script.attempted[1:]] == [["retried"], ["a", "b"]]
