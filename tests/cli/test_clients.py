"""The subcommands that talk to a running daemon."""

import json
import os
import pty
import re
import subprocess

import pytest

from tests.support.clients import Client
from tests.support.daemon import TARRY, Daemon, stream

CONFIG = stream("quick", setup="1ms") + stream("slow", 'fields.id = "id"', setup="1h")


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("clients"), CONFIG) as started:
        yield started


def test_watch_prints_the_command_for_what_send_published(daemon):
    with subprocess.Popen(
        [*TARRY, "watch", "-c", daemon.file, "--count", "1"],
        env=os.environ | daemon.env,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as watch:
        try:
            assert watch.stderr.readline().startswith("Watching out/quick/+, out/slow/+ on mqtt:")
            doubted = daemon.cli("send", "in/slow/eu", "{}")
            assert "stream slow will reject it: the payload has no field id" in doubted.stderr
            assert "the payload has no field id" in watch.stderr.readline()
            sent = daemon.cli("send", "in/quick/eu/a", "-", input='{"text": "\u009b2Jé"}')
            printed, _ = watch.communicate(timeout=30)
        finally:
            watch.kill()
    assert (sent.returncode, sent.stdout, sent.stderr, watch.returncode) == (0, "", "", 0)
    assert printed.removesuffix("\n").isprintable()
    assert json.loads(printed)["requests"][0]["payload"] == {"text": "\u009b2Jé"}


def test_on_a_terminal_send_confirms_what_it_sent(daemon):
    reader, writer = pty.openpty()
    with os.fdopen(reader) as screen, os.fdopen(writer) as terminal:
        before = daemon.metric("tarry_requests_total", outcome="accepted")
        daemon.cli("send", "in/quick/eu", '{"rev": 7}', capture_output=False, stderr=terminal)
        terminal.close()
        assert screen.readline() == "Sent 10 bytes to in/quick/eu, for stream quick.\n"
    daemon.accepted(before + 1)


def test_status_shows_what_waits_and_flush_serves_it(daemon):
    with Client(daemon.port) as client:
        client.subscribe("out/slow/#")
        before = daemon.metric("tarry_requests_total", outcome="accepted")
        sites = ["eu", "eu", "us", "asia"]
        client.publish_many((f"in/slow/{site}", {"id": n}) for n, site in enumerate(sites))
        daemon.accepted(before + 4)
        shown = daemon.cli("status")
        assert shown.returncode == 0
        lines = [" ".join(line.split()) for line in shown.stdout.splitlines()]
        assert lines[4] == "stream runs saved request to done requests served runs"
        assert any(line.startswith("slow envelope 3 4 4 ") for line in lines)
        [why] = [line for line in lines if line.startswith("slow: ")]
        assert re.match(
            "slow: the oldest of 3 open batches is waiting 60 min( more)?, because ", why
        )

        flushed = daemon.cli("flush", "--stream", "slow", "--key", "site=eu")
        assert flushed.stdout == "Served 2 requests in 1 batch.\n"
        assert daemon.cli("flush", "--stream", "slow", "--key", "us").stdout.startswith("Served 1 ")
        assert daemon.cli("flush").stdout == "Served 1 request in 1 batch.\n"
        assert [(m.topic, m.json()["reason"]) for m in client.wait(3)] == [
            (f"out/slow/{site}", "flush") for site in ("eu", "us", "asia")
        ]
    assert json.loads(daemon.cli("status", "--json").stdout)["streams"]["slow"]["pending"] == 0


def test_flush_passes_on_the_daemons_refusal(daemon):
    done = daemon.cli("flush", "--stream", "slwo")
    assert done.returncode == 1
    assert "stream must be one of ['quick', 'slow'], not 'slwo'" in done.stderr


@pytest.mark.parametrize("typo", ["max_wiat = 1", "max_wait = 5s"])
def test_a_typo_and_a_reload_leave_the_daemon_within_reach(daemon, typo):
    with Client(daemon.port) as client:
        before = daemon.metric("tarry_requests_total", outcome="accepted")
        client.publish("in/slow/eu", {"id": typo})
        daemon.accepted(before + 1)
    daemon.reload(CONFIG + typo)
    try:
        assert "reload  FAILED" in daemon.cli("status").stdout
        assert daemon.cli("flush").stdout == "Served 1 request in 1 batch.\n"
        assert daemon.cli("failed").stdout == "No command has failed.\n"
    finally:
        daemon.reload(CONFIG)
    assert not daemon.status()["reload_failed"]


@pytest.mark.parametrize("arguments", [["send", "in/s/eu"], ["flush"], ["status"]])
def test_with_no_daemon_each_says_how_to_start_one(tmp_path, arguments):
    done = Daemon(tmp_path, stream()).cli(*arguments)
    assert done.returncode == 1
    assert "`tarry run`" in done.stderr
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize("odd", ["a b", ">"])
def test_what_the_embedded_broker_cannot_carry_is_refused_as_a_topic_and_as_a_key(tmp_path, odd):
    daemon = Daemon(tmp_path, stream("s", 'fields.key = "to"', 'publish = "out/{key}/x"'))
    sent = daemon.cli("send", f"in/s/{odd}/a")
    checked = daemon.cli("check", "--topic", "in/s/eu", "--payload", json.dumps({"to": odd}))
    assert (sent.returncode, checked.returncode) == (2, 1)
    assert "which the embedded broker does not allow" in sent.stderr
    tried = daemon.cli("check", "--topic", f"in/s/{odd}/a", "--payload", '{"to": "eu"}')
    assert (tried.returncode, tried.stderr) == (1, sent.stderr)
    assert "embedded broker cannot carry" in checked.stderr
