"""Real programs, under the runner alone."""

import json
import os
import sys
from contextlib import suppress

import anyio
import psutil
import pytest

from tarry.delivery.run import Runner
from tarry.engine.commands.attempt import OUTPUT_BYTES, Result
from tests.support.programs import gone, wait_for

pytestmark = pytest.mark.anyio

STUBBORN = "trap '' TERM; sleep 60 & echo $$ $! > pids.new; mv pids.new pids; wait"


@pytest.fixture
async def runner(tmp_path):
    async with Runner(tmp_path / "locks") as runner:
        yield runner


@pytest.fixture
def shell(runner, attempt):
    async def run(script, **keys):
        return await runner.attempt(attempt(run=["sh", "-c", script], **keys), lambda: None)

    return run


def named_in(file):
    found = []
    for pid in file.read_text().split():
        with suppress(psutil.NoSuchProcess):
            found.append(psutil.Process(int(pid)))
    return found


async def until_there(file):
    await anyio.to_thread.run_sync(wait_for, file.exists)


@pytest.mark.parametrize(
    ("script", "result"),
    [
        ("echo one; echo two >&2", Result("done", "", "one\ntwo")),
        ("exit 75", Result("retry", "exit 75")),
        (r"printf 'no\377'; exit 2", Result("failed", "exit 2", "no\ufffd")),
        ("kill -9 $$", Result("failed", "ended by SIGKILL")),
        ("kill 0", Result("failed", "ended by SIGTERM")),
    ],
)
async def test_the_end_decides_the_outcome(shell, script, result):
    assert await shell(script) == result


async def test_it_gets_the_body_its_arguments_and_no_secret(tmp_path, attempt, monkeypatch):
    private = ["TARRY_MQTT_PASSWORD", "TARRY_KEY_OLD", "PGPASSWORD", "NOTIFY_SOCKET"]
    for name in [*private, "WATCHDOG_USEC", "CREDENTIALS_DIRECTORY"]:
        monkeypatch.setenv(name, "hunter2")
    monkeypatch.setenv("DEPLOY_TO", "staging")
    script = (
        "import json, os, sys; json.dump([sys.argv[1:], sys.stdin.read(), dict(os.environ)], "
        "open('seen', 'w'))"
    )
    odd, body = ["$HOME; `id`", "", "*", "{site}"], "é" * 500_000
    started = []
    async with Runner(tmp_path / "locks") as runner:
        made = attempt(body.encode(), "a b$(c)é", run=[sys.executable, "-c", script, *odd])
        assert await runner.attempt(made, lambda: started.append(1)) == Result("done")
    arguments, read, environ = json.loads((tmp_path / "seen").read_text())
    assert (arguments, read, started) == (odd, body, [1])
    assert {name: value for name, value in environ.items() if name.startswith("TARRY_")} == {
        "TARRY_COMMAND_ID": "c-1",
        "TARRY_STREAM": "s",
        "TARRY_KEY_SITE": "a b$(c)é",
    }
    assert environ["DEPLOY_TO"] == "staging"
    assert "hunter2" not in environ.values()
    assert not list((tmp_path / "locks").iterdir())


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ("no-such-program", "no-such-program is not on the PATH"),
        ("build", 'build is not on the PATH; write "./build" for the one beside the config'),
        ("./build", "./build is not an executable file"),
        ("./absent", "cannot run ./absent: No such file or directory"),
        ("./windows", "./windows has Windows line ends; save it with LF"),
        ("./foreign", "./foreign needs /no/python, which is not there"),
    ],
)
async def test_a_program_that_cannot_start_is_named(runner, attempt, tmp_path, program, cause):
    (tmp_path / "build").touch()
    for name, text in {"windows": b"#!/usr/bin/env sh\r\n", "foreign": b"#! /no/python -u"}.items():
        (tmp_path / name).write_bytes(text)
        (tmp_path / name).chmod(0o700)
    assert await runner.attempt(attempt(run=[program]), pytest.fail) == Result("failed", cause)


async def test_a_key_that_no_environment_can_hold_fails(shell):
    assert (await shell("true", site="a\0b")).outcome == "failed"


async def test_a_lock_folder_that_cannot_be_made_is_a_passing_failure(shell, tmp_path):
    (tmp_path / "locks").touch()
    assert (await shell("true"))[:2] == ("retry", "cannot start the program: File exists")
    (tmp_path / "locks").unlink()
    assert await shell("true") == Result("done")


async def test_only_the_last_output_is_kept_and_the_body_may_go_unread(shell):
    result = await shell("yes | head -c 20000000; echo last", body=b"x" * 1_000_000)
    assert result.outcome == "done"
    assert result.output.endswith("y\nlast")
    assert OUTPUT_BYTES - 2 <= len(result.output) <= OUTPUT_BYTES


async def test_endless_output_times_out(shell):
    assert (await shell("yes", timeout="100ms"))[:2] == ("failed", "timed out")


async def test_children_end_with_the_program(shell, tmp_path):
    assert await shell("sleep 60 & echo $! > pids; echo left") == Result("done", "", "left")
    assert gone(named_in(tmp_path / "pids"))


async def test_a_child_that_leaves_the_group_lives_on_and_blocks_nothing(shell, attempt, tmp_path):
    detach = (
        "import subprocess; child = subprocess.Popen(['sleep', '60'], start_new_session=True); "
        "print(child.pid, file=open('pids', 'w'))"
    )
    for program in ([sys.executable, "-c", detach], ["true"]):
        async with Runner(tmp_path / "locks") as runner:
            assert await runner.attempt(attempt(run=program), lambda: None) == Result("done")
    [child] = named_in(tmp_path / "pids")
    assert not gone([child])
    child.kill()


@pytest.mark.parametrize("script", [STUBBORN, "trap 'touch told' TERM; " + STUBBORN[14:]])
async def test_cancelling_ends_the_whole_group(shell, tmp_path, script):
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(shell, script)
        await until_there(tmp_path / "pids")
        group = named_in(tmp_path / "pids")
        tasks.cancel_scope.cancel()
    assert len(group) == 2
    assert gone(group)
    assert (tmp_path / "told").exists() == ("told" in script)


async def test_live_daemons_that_share_the_folder_run_side_by_side(shell, attempt, tmp_path):
    async with anyio.create_task_group() as tasks, Runner(tmp_path / "locks") as other:
        tasks.start_soon(shell, "touch first; until [ -e second ]; do sleep 0.01; done")
        await until_there(tmp_path / "first")
        assert await other.attempt(attempt(run=["touch", "second"]), lambda: None) == Result("done")


async def test_after_kill_9_nothing_starts_until_the_old_group_is_gone(runner, attempt, tmp_path):
    daemon = f"""
import anyio, pathlib, types
from tarry.config.settings import Run
from tarry.delivery.run import Attempt, Runner
async def main():
    run = Run(arguments=("sh", "-c", {STUBBORN!r}), folder=pathlib.Path.cwd())
    stream = types.SimpleNamespace(name="s", timeout=10**9, run=run)
    await Runner(pathlib.Path("locks")).attempt(Attempt(1, stream, "c", dict(), b"", True), int)
anyio.run(main)
"""
    process = await anyio.open_process([sys.executable, "-c", daemon], cwd=tmp_path, stderr=None)
    async with process:
        try:
            await until_there(tmp_path / "pids")
            group = named_in(tmp_path / "pids")
        finally:
            process.kill()
    at_start = []
    await runner.attempt(attempt(run=["true"]), lambda: at_start.append(gone(group)))
    assert (len(group), at_start) == (2, [True])
    assert len(list((tmp_path / "locks").iterdir())) == 2  # the dead daemon's are removed


async def test_no_file_or_process_is_left_behind(shell):
    me = psutil.Process()
    await shell("true")
    before = me.num_fds(), me.children()
    for script in ("true", "exit 1", "exec <&- >&- 2>&-"):
        await shell(script, body=os.urandom(200_000))
    assert (me.num_fds(), me.children()) == before
