"""The runner by itself, with real programs."""

import json
import os
import shlex
import sys
from contextlib import suppress

import anyio
import psutil
import pytest
import structlog
from structlog.testing import capture_logs

from tarry.delivery.run import LINE_BYTES, LINES_PER_SECOND, Runner
from tarry.engine.commands.state import OUTPUT_BYTES, Result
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


@pytest.fixture
def logs():
    """Everything that is logged, as under `tarry run -v`."""
    usual = structlog.get_config()["wrapper_class"]
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("debug"))
    with capture_logs() as entries:
        yield entries
    structlog.configure(wrapper_class=usual)


def warnings(logs):
    return [it for it in logs if it["log_level"] == "warning"]


def lines(logs):
    return [it["line"] for it in logs if it["event"] == "output"]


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
    inherited = {"DEPLOY_TO": "staging", "site.profile": "blog", "DEPLOY-ZONE": "eu", "IFS": ":"}
    for name, value in inherited.items():
        monkeypatch.setenv(name, value)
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
    assert (arguments, read, started) == (odd, body + "\n", [1])
    assert {name: value for name, value in environ.items() if name.startswith("TARRY_")} == {
        "TARRY_COMMAND_ID": "c-1",
        "TARRY_STREAM": "s",
        "TARRY_KEY_SITE": "a b$(c)é",
    }
    assert inherited.items() <= environ.items()
    assert environ["PWD"] == str(tmp_path)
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


async def test_a_lock_folder_that_cannot_be_made_is_a_temporary_failure(shell, tmp_path):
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


async def test_no_file_or_process_is_left_behind(shell):
    me = psutil.Process()
    await shell("true")
    before = me.num_fds(), me.children()
    for script in ("true", "exit 1", "exec <&- >&- 2>&-"):
        await shell(script, body=os.urandom(200_000))
    assert (me.num_fds(), me.children()) == before


async def test_retry_on_adds_exit_codes_and_the_log_suggests_it(shell, logs):
    assert await shell("exit 2", retry_on=[2, 7]) == Result("retry", "exit 2")
    assert await shell("exit 75", retry_on=[2, 7]) == Result("retry", "exit 75")
    assert not warnings(logs)
    assert await shell("exit 3", retry_on=[2, 7]) == Result("failed", "exit 3")
    [warning] = warnings(logs)
    assert "add 3 to retry_on" in warning["hint"]


async def test_json_is_a_whole_line_and_text_is_passed_exactly(shell):
    loop = 'while read -r line; do echo "got $line"; done'
    assert (await shell(loop, body=b'{"a":1}')).output == 'got {"a":1}'
    for text in (b"", b"abc", b"abc\n"):
        assert (await shell("wc -c", body=text, is_json=False)).output == str(len(text))


async def test_a_script_with_no_interpreter_line_runs_but_a_foreign_binary_fails(
    runner, attempt, tmp_path
):
    for name, content in {"plain": b'echo "$1"', "binary": b"\x7fELF\0\0\0"}.items():
        (tmp_path / name).write_bytes(content)
        (tmp_path / name).chmod(0o700)
    assert await runner.attempt(attempt(run=["./plain", "a b"]), int) == Result("done", "", "a b")
    result = await runner.attempt(attempt(run=["./binary"]), pytest.fail)
    assert result[:2] == ("failed", "cannot start the program: Exec format error")


@pytest.mark.parametrize(
    "script",
    [
        "sleep 60 & echo $! > pids",
        "sleep 60 >/dev/null 2>&1 & echo $! > pids",
        "bash -c 'set -m; sleep 60 & echo $! > pids'",  # Job control makes a new process group.
    ],
)
async def test_what_is_left_in_the_background_is_killed_and_logged(shell, tmp_path, logs, script):
    assert await shell(f"{script}; echo left") == Result("done", "", "left")
    assert gone(named_in(tmp_path / "pids"))
    [warning] = warnings(logs)
    assert "left in the background" in warning["event"]
    assert (warning["stream"], warning["id"], warning["processes"]) == ("s", "c-1", ["sleep"])


@pytest.mark.parametrize("step", [STUBBORN, "echo $$ $PPID > pids; kill -STOP $$"])
async def test_a_timeout_ends_a_step_that_has_its_own_process_group(shell, tmp_path, step):
    script = f"timeout 60 sh -c {shlex.quote(step)}; true"
    assert (await shell(script, timeout="1s", stop_timeout="100ms"))[:2] == ("failed", "timed out")
    assert gone(named_in(tmp_path / "pids"))


async def test_stop_timeout_gives_a_program_time_to_clean_up(shell, tmp_path, logs):
    clean_up = "sleep 1.3; yes | head -c 500000; rm lock; echo clean; exit"
    script = f"trap '{clean_up}' TERM; touch lock; sleep 60 & wait"
    result = await shell(script, timeout="1s", stop_timeout="1h")
    assert result[:2] == ("failed", "timed out")
    assert result.output.endswith("clean")
    assert not (tmp_path / "lock").exists()
    assert not warnings(logs)


async def test_the_log_names_stop_timeout_when_it_runs_out(shell, logs):
    await shell(STUBBORN, timeout="1s", stop_timeout=0)
    [warning] = warnings(logs)
    assert "stop_timeout" in warning["event"]


async def test_output_is_logged_line_by_line_while_the_program_runs(shell, tmp_path, logs):
    script = (
        r"printf 'one\r\ntw'; until [ -e go ]; do sleep 0.01; done; echo o >&2; "
        r"printf '%0100000d\n10%%\r20%%\rlast\377' 0"
    )
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(shell, script)
        await anyio.to_thread.run_sync(wait_for, lambda: lines(logs) == ["one"])
        (tmp_path / "go").touch()
    assert lines(logs) == ["one", "two", "0" * LINE_BYTES + "…", "10%", "20%", "last\ufffd"]


async def test_a_flood_of_output_is_logged_at_a_limited_rate_and_counted(shell, logs):
    began = anyio.current_time()
    await shell("seq 100000")
    seconds = anyio.current_time() - began
    assert LINES_PER_SECOND <= len(lines(logs)) <= LINES_PER_SECOND * (seconds + 1)
    assert len(lines(logs)) + sum(it.get("skipped", 0) for it in logs) == 100_000


async def test_the_runners_of_one_process_share_a_watcher(shell, attempt, tmp_path):
    before = psutil.Process().children()
    await shell("true")
    async with Runner(tmp_path / "locks") as other:
        await other.attempt(attempt(run=["true"]), int)
        [watcher] = {*psutil.Process().children()} - {*before}
    assert not gone([watcher])


DAEMON = """
import os, pathlib, sys
from tarry.delivery.tether import Tether

script, moment = sys.argv[1:]
environ = {**os.environ, "TARRY_COMMAND_ID": f"command-{os.getpid()}"}
with Tether.shared(pathlib.Path("locks")) as tether:
    if moment == "before the id is reported":
        write = tether._write
        tether._write = lambda line: line.startswith("started") or write(line)
    tether.start(["sh", "-c", script], pathlib.Path(), environ, 0.5)
    if moment == "after the watcher was replaced":
        tether._watcher.kill()
        tether._watcher.wait()
        tether.start(["true"], pathlib.Path(), environ, 0.5)
    pathlib.Path("ready").touch()
    sys.stdin.read()
"""


@pytest.mark.parametrize(
    ("moment", "prefix"),
    [
        ("while it runs", "timeout 60"),
        ("before the id is reported", "exec env -i"),
        ("before the id is reported", "exec </dev/null >/dev/null 2>&1"),
        ("after the watcher was replaced", ""),
    ],
)
async def test_after_kill_9_nothing_starts_until_the_old_session_is_gone(
    runner, attempt, tmp_path, moment, prefix
):
    command = [sys.executable, "-c", DAEMON, f"{prefix} sh -c {shlex.quote(STUBBORN)}", moment]
    async with await anyio.open_process(command, cwd=tmp_path, stderr=None) as daemon:
        try:
            await until_there(tmp_path / "ready")
            await until_there(tmp_path / "pids")
            session = named_in(tmp_path / "pids")
        finally:
            daemon.kill()
            await daemon.wait()
    at_start = []
    await runner.attempt(attempt(run=["true"]), lambda: at_start.append(gone(session)))
    assert (len(session), at_start) == (2, [True])
    assert len(list((tmp_path / "locks").iterdir())) == 2  # The dead daemon's files are removed.


async def test_without_proc_the_process_group_still_ends(shell, tmp_path, monkeypatch):
    monkeypatch.setattr("tarry.delivery.watcher._has_proc", lambda: False)
    await shell(f"({STUBBORN}) & until [ -e pids ]; do sleep 0.01; done", stop_timeout=0)
    assert gone(named_in(tmp_path / "pids"))
