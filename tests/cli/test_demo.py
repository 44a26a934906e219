import json
import os
import pty
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from heapq import heappop, heappush
from importlib.resources import files
from itertools import takewhile
from pathlib import Path

import psutil
import pytest

from tarry.cli.demo.devices import traffic, trip_time
from tarry.cli.demo.stage import _free_port
from tarry.engine.commands.state import Result
from tests.support.browser import chromium
from tests.support.daemon import TARRY, tarry
from tests.support.monitored import Process
from tests.support.programs import free_port, wait_for

S = 1_000_000
BUILD_TIME = 3 * S // 2


@pytest.fixture
def env(tmp_path, adopt_orphans):
    (tmp_path / "tmp").mkdir()
    return {
        "TARRY_HTTP_LISTEN": f"127.0.0.1:{free_port()}",
        "TARRY_BROKER_LISTEN": f"127.0.0.1:{free_port()}",
        "TMPDIR": str(tmp_path / "tmp"),
    }


@contextmanager
def demo(env, stdout=subprocess.PIPE):
    """Leaving waits for the demo to end well, and to leave nothing behind."""
    with subprocess.Popen(
        [*TARRY, "demo"], env=os.environ | env, stdout=stdout, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            children = wait_for(lambda: psutil.Process(process.pid).children(recursive=True))
            yield process
            assert (process.wait(60), process.stderr.read()) == (0, "")
        finally:
            process.kill()
    assert not psutil.wait_procs(children, 30)[1]
    assert not any(Path(env["TMPDIR"]).iterdir())


def until(lines, pattern):
    return next(filter(None, (re.search(pattern, line) for line in lines)))


def totals_after(seconds):
    """The demo's traffic through the real engine, with no broker and no clock."""
    process = Process(files("tarry.cli.demo").joinpath("streams.toml").read_text())
    engine = process.take({}, 0).engine
    events = [*takewhile(lambda it: it.time < seconds, traffic())]
    docking, builds = [], []
    for now in range(0, seconds * S + 1, S // 20):
        while events and events[0].time * S <= now:
            engine.receive(now, *events.pop(0)[1:])
        while docking and docking[0][0] <= now:
            engine.deliveries.hear(now, heappop(docking)[1], b"")
        while builds and builds[0][0] <= now:
            engine.deliveries.finished(builds.pop(0)[1], Result("done"), BUILD_TIME)
        engine.answer(now)
        process.step(now)
        while process.attempts:
            attempt = process.attempts.pop()[1]
            if attempt.stream.name == "site":
                builds.append((now + BUILD_TIME, attempt.number))
                continue
            back = now + trip_time(json.loads(attempt.body)["service"]["reach"]) * S
            engine.deliveries.accepted(attempt.number)
            heappush(docking, (back, f"ward/{attempt.key['corridor']}/docked"))
    return process.totals.streams.values()


def test_the_first_command_is_due_within_two_seconds():
    assert any(totals.reasons for totals in totals_after(2))


@pytest.mark.parametrize("seconds", [4, 5, 30, 300])
def test_every_stream_shows_a_saving_from_the_first_seconds_on(seconds):
    streams = totals_after(seconds)
    assert len(streams) == 4
    assert all(it.runs_saved for it in streams)
    assert all(it.optimum <= it.service + it.wait < 0.9 * it.unbatched for it in streams)


def test_rejections_and_forced_batches_come_now_and_then():
    streams = totals_after(300)
    batches = sum(it.reasons.total() for it in streams)
    for reason in ("urgent", "max_wait", "busy"):
        assert 3 < sum(it.reasons[reason] for it in streams) < batches / 10
    assert 3 < sum(it.outcomes["rejected"] for it in streams) < batches / 10


def test_a_newcomer_follows_what_it_prints_and_ends_it_with_ctrl_c(env, tmp_path):
    own = {
        "TARRY_MQTT_URL": f"mqtt://127.0.0.1:{free_port()}",
        "TARRY_STATE_DIR": f"{tmp_path}/own",
    }
    with demo(env | own) as process:
        url = until(process.stdout, r"Watch it live: +(\S+)")[1]
        assert url == f"http://{env['TARRY_HTTP_LISTEN']}/"
        send = shlex.split(until(process.stdout, "Send your own: +(.*)")[1])
        assert subprocess.run(send, capture_output=True, check=True).stderr == b""
        until(process.stdout, r"purge +mine +1 +0\.9s +blog/hello$")

        with chromium() as browser:
            page = browser.new_page()
            page.goto(url)
            page.locator(".row", has_text="mine").wait_for()
            page.locator(".rejections", has_text="ward/west/call").wait_for()
            page.locator(".measured", has_text="cost.per_unit").wait_for()  # a robot has docked
            page.locator(".measured", has_text='"fixed"').wait_for()  # the program has run
            names = page.locator(".card h2").all_inner_texts()
            assert names == ["site", "purge", "robot", "rebuild"]
        process.send_signal(signal.SIGINT)
        rest = process.stdout.read()
    assert re.search(r"^all +\d+ +\d+ +\d+%( +[\d.]+s){4}$", rest, re.M)
    assert re.search(r"^Tarry saved \d+ runs\. A request was done in [\d.]+ m?s on", rest, re.M)
    assert "\x1b" not in rest
    assert not (tmp_path / "own").exists()


def test_on_a_terminal_it_keeps_score_and_gives_the_cursor_back(env):
    reader, writer = pty.openpty()
    with (
        demo(env | {"TERM": "xterm"}, writer) as process,
        os.fdopen(reader, errors="replace") as screen,
    ):
        os.close(writer)
        until(screen, "runs.*saved.*to done.*cost.*optimum")
        until(screen, "site.*a build.*(wait|held)")
        until(screen, "a trip out to")
        process.terminate()
        until(screen, r"\x1b\[\?25h")
        until(screen, "Next: ")
        process.wait(60)


def test_it_stops_when_its_reader_has_gone(env):
    with demo(env) as process:
        process.stdout.readline()
        process.stdout.close()


def test_seconds_ends_it(env):
    done = tarry("demo", "--seconds", "0.01", env=env)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.endswith("Stopped before the first batch was due.\n")


def test_a_chosen_port_that_is_taken_is_an_error(env):
    with socket.create_server(("127.0.0.1", int(env["TARRY_HTTP_LISTEN"].split(":")[1]))):
        done = tarry("demo", env=env)
    assert done.returncode == 1
    assert re.fullmatch("tarry: cannot listen on .*TARRY_HTTP_LISTEN.*\n", done.stderr)
    assert not any(Path(env["TMPDIR"]).iterdir())


def test_a_usual_port_is_kept_if_free_and_left_if_taken():
    port = free_port()
    with ExitStack() as held:
        assert _free_port("127.0.0.1", port, held) == port
        assert _free_port("127.0.0.1", port, held) not in (0, port)


def test_listing_the_command_does_not_load_the_daemon():
    script = "import sys, tarry.cli.demo; sys.exit('tarry.runtime.daemon' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
