"""The journal is full, damaged, too new or locked by another daemon."""

import resource
import sqlite3
import subprocess
from contextlib import closing, suppress
from pathlib import Path

import pytest

from tarry.engine.records import FORMAT
from tests.support.daemon import TARRY, Daemon, stream
from tests.support.programs import wait_for

CONFIG = stream("s", 'fields.id = "id"', setup="1h")
ROOM = 400_000  # bytes


def may_mount():
    with suppress(OSError):
        trial = ["unshare", "--map-root-user", "--mount", "mount", "-t", "tmpfs", "tmpfs", "/tmp"]
        return subprocess.run(trial, capture_output=True).returncode == 0
    return False


def on_a_small_disk(rig, broker):
    """A real file system of its own, which only the daemon sees. A ballast file fills most."""
    (disk := rig.folder / "disk").mkdir()
    setup = (
        f'mount -t tmpfs -o size={8 * 2**20 + ROOM} tmpfs "$0" && '
        'head -c 8M /dev/zero > "$0/ballast" && exec "$@"'
    )
    command = ("unshare", "--map-root-user", "--mount", "sh", "-c", setup, disk, *TARRY)
    daemon = rig.daemon(CONFIG, broker, command=command, TARRY_STATE_DIR=disk / "state")
    return daemon, Path(f"/proc/{daemon.process.pid}/root{disk}/ballast").unlink, "disk is full"


def under_a_file_size_limit(rig, broker):
    daemon = rig.daemon(CONFIG, broker)

    def limit(size=resource.RLIM_INFINITY):
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    limit(ROOM)
    return daemon, limit, "disk I/O error"


def fill(rig, cramped):
    broker = rig.mosquitto()
    (daemon, make_room, cause), peer = cramped(rig, broker), rig.peer(broker)
    peer.publish_many(("in/s/eu", {"id": n, "text": "x" * 5_000}) for n in range(150))
    wait_for(lambda: cause in daemon.get("/readyz")[1])
    assert (daemon.get("/readyz")[0], daemon.get("/healthz")[0]) == (503, 200)
    assert daemon.metric("tarry_journal_failures_total") > 0
    assert "not acknowledging" in daemon.log
    return daemon, make_room, peer


def test_on_a_full_disk_it_says_so_and_goes_on_once_there_is_room(rig):
    daemon, make_room, peer = fill(rig, on_a_small_disk if may_mount() else under_a_file_size_limit)
    make_room()
    daemon.until("/readyz")
    peer.flush()
    assert [payload["id"] for payload in peer.payloads(150)] == [*range(150)]


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_what_it_could_not_write_it_has_not_acknowledged(rig, end):
    daemon, _, peer = fill(rig, under_a_file_size_limit)
    assert getattr(daemon, end)() in (None, 0)
    daemon.start()
    peer.flush()
    assert [payload["id"] for payload in peer.payloads(150)] == [*range(150)]


def test_it_refuses_a_journal_that_is_taken_damaged_or_newer_and_deletes_nothing(rig):
    broker = rig.mosquitto()
    daemon, peer = rig.daemon(CONFIG, broker), rig.peer(broker)
    peer.publish("in/s/eu", {"id": "precious"})
    daemon.accepted(1)
    file = daemon.state / "journal.db"

    def refusal():
        second = Daemon(rig.folder, CONFIG, broker, TARRY_STATE_DIR=daemon.state)
        try:
            assert second.spawn().wait(60) == 1
        finally:
            second.kill()
        assert "Traceback" not in second.log
        return second.log

    assert "another Tarry is already running" in refusal()
    daemon.stop()
    good = file.read_bytes()
    with closing(sqlite3.connect(file)) as database:
        database.execute(f"PRAGMA user_version = {FORMAT + 1}")
    newer = file.read_bytes()
    for bad, cause in [(newer, "newer Tarry"), (good.replace(b"precious", b"spurious"), "damaged")]:
        file.write_bytes(bad)
        assert cause in refusal()
        assert file.read_bytes() == bad

    file.write_bytes(good)
    daemon.start()
    peer.flush()
    assert peer.payloads(1) == [{"id": "precious"}]
