"""A real daemon under a wall clock that is wrong, and steps. The machine's own is never touched."""

import sys
import time
from datetime import datetime

import pytest

from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.daemon import Daemon, stream
from tests.support.programs import wait_for

DAY = 86_400
SHIFTED = """
import os, time
from pathlib import Path
real, shift = time.time_ns, Path(os.environ["CLOCK_SHIFT"])
time.time_ns = lambda: real() + int(shift.read_text()) * 10**9
from tarry.cli import main
main()
"""


@pytest.fixture
def shift(tmp_path):
    def set_shift(seconds):
        (tmp_path / "next").write_text(str(seconds))
        (tmp_path / "next").replace(tmp_path / "shift")

    return set_shift


@pytest.fixture
def daemon(tmp_path):
    config = stream(setup="1h") + stream("short", setup="1h", max_wait="2s")
    with Mosquitto(tmp_path) as broker:
        command = (sys.executable, "-c", SHIFTED)
        yield Daemon(tmp_path, config, broker, command=command, CLOCK_SHIFT=tmp_path / "shift")


def times(command):
    """Every time in a command, its id's too, in seconds since 1970."""
    texts = [command["opened_at"], command["due_at"]]
    texts += [it["received_at"] for it in command["requests"]]
    digits = command["id"][:10].translate(
        str.maketrans("JKMNPQRSTVWXYZ", "IJKLMNOPQRSTUV")  # from Crockford's base 32
    )
    return [int(digits, 32) / 1_000, *(datetime.fromisoformat(it).timestamp() for it in texts)]


@pytest.mark.parametrize("step", [3 * DAY, -3 * DAY], ids=["boot behind, or suspend", "boot ahead"])
def test_a_step_moves_no_deadline_and_corrects_every_time(daemon, shift, step):
    shift(-step)
    with daemon, Client(daemon.port) as client:
        assert daemon.metric("tarry_clock_skew_seconds") == 0
        began = time.time()
        client.subscribe("out/#").publish_many([("in/s/a/x", ""), ("in/short/a/x", "")])
        daemon.accepted(2)
        shift(0)
        [short] = client.wait()
        assert short.time >= began + 2
        assert (short.topic, short.json()["cost"]["wait"]) == ("out/short/a", 2)
        assert daemon.status()["streams"]["s"]["pending"] == 1
        assert daemon.status()["clock_skew"] == pytest.approx(step, abs=1)
        assert daemon.metric("tarry_clock_skew_seconds") == pytest.approx(step, abs=1)
        assert daemon.log.count("the wall clock has stepped") == 1

        daemon.kill()  # the step is journalled, so it is not taken for downtime
        assert daemon.start().status()["streams"]["s"]["pending"] == 1
        assert daemon.status()["clock_skew"] == 0
        client.publish("tarry/tarry/control", {"op": "flush"})
        for message in (short, client.wait(1, "out/s/a")[0]):
            assert all(began - 1 < it < message.time + 1 for it in times(message.json()))


def test_a_clock_that_was_ahead_in_an_earlier_run_leaves_no_trace(daemon, shift):
    shift(365 * DAY)
    with daemon, Client(daemon.port) as client:
        began = time.time()
        client.subscribe("out/#").publish("in/s/a/early", "")
        daemon.accepted(1)
        assert daemon.stop() == 0
        shift(0)
        daemon.start()
        assert "the wall clock is behind the journal's last commit" in daemon.log
        assert daemon.status()["clock_skew"] == pytest.approx(-365 * DAY, abs=120)
        client.publish("in/s/a/late", "")
        wait_for(lambda: daemon.status()["streams"]["s"]["pending"] == 2)
        client.publish("tarry/tarry/control", {"op": "flush"})
        [message] = client.wait()
    assert message.json()["count"] == 2
    assert all(began - 1 < it < message.time + 1 for it in times(message.json()))
