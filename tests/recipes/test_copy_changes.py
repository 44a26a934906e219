"""config/copy-changes.toml, with the real inotifywait and rsync."""

import os
import re
import shlex
import subprocess
from contextlib import contextmanager

from tests.support.daemon import TARRY, Daemon
from tests.support.programs import require, wait_for
from tests.support.recipes import recipe

NAMES = [
    "2024", "1e3", "null", "two words", " edges ", "it's \"quoted\"", "c++", "#notes", ";x",
    "Привет/мир.txt", "--delete", "*", "[ab]", "back\\slash", "$(touch x)", "{{ 1 + 1 }}",
]  # fmt: skip


@contextmanager
def watching(daemon):
    """The pipeline from the recipe's comment, without -q, so that it says when it is ready."""
    [flags] = re.findall(r"inotifywait (-.*)\) \|", daemon.file.read_text())
    watch = [require("inotifywait"), *shlex.split(flags.replace("-mrq", "-mr"))]
    send = [*TARRY, "send", "--lines", "-c", daemon.file, "changed"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with (
        subprocess.Popen(watch, cwd=daemon.folder / "source", **pipes) as watcher,
        subprocess.Popen(send, stdin=watcher.stdout, env=os.environ | daemon.env) as sender,
    ):
        try:
            assert any(b"established" in line for line in watcher.stderr)
            yield
            watcher.terminate()
            assert sender.wait(30) == 0
        finally:
            watcher.kill()
            sender.kill()


def contents(folder):
    files = (it for it in folder.rglob("*") if it.is_file())
    try:
        return {str(it.relative_to(folder)): it.read_text() for it in files}
    except FileNotFoundError:  # rsync has just renamed its temporary file.
        return None


def test_only_the_changed_files_are_copied_whatever_their_names(tmp_path):
    require("rsync")
    daemon = Daemon(tmp_path, recipe("copy-changes"))
    source, backup, outside = (daemon.folder / it for it in ("source", "backup", "outside"))
    for folder in (source / "Привет", outside / "deep"):
        folder.mkdir(parents=True)
    for name in ("a", "Привет/untouched"):  # As patterns, * and [ab] would match the first.
        (source / name).write_text("unchanged")
    (outside / "deep" / "file").write_text("moved")
    with daemon, watching(daemon):
        (source / "gone").mkdir()
        (source / "gone").rmdir()
        assert daemon.cli("send", "changed", "never/existed").returncode == 0
        for name in NAMES:
            (source / name).write_text(name)
        outside.rename(source / "moved in")
        wanted = {name: name for name in NAMES} | {"moved in/deep/file": "moved"}
        wait_for(lambda: contents(backup) == wanted)
        assert daemon.metric("tarry_deliveries_total", outcome="failed") == 0, daemon.log

        # A name that is not UTF-8 fails alone, and a name with a line break is skipped.
        for name in (os.fsdecode(b"caf\xe9"), "line\nbreak", "last"):
            (source / name).write_text("last")
        wait_for(lambda: contents(backup) == wanted | {"last": "last"})
        wait_for(lambda: daemon.metric("tarry_deliveries_total", outcome="failed"))
        assert "r.payload" in daemon.cli("failed").stdout
