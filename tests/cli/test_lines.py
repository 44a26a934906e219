"""`tarry send --lines`, with real pipes and real brokers."""

import json
import os
import signal
import subprocess
from contextlib import contextmanager, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tarry.cli.lines import LINE_BYTES, QUEUED_BYTES, LineSplitter
from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.daemon import TARRY, Daemon, stream, tarry
from tests.support.programs import wait_for
from tests.support.proxy import Proxy


@contextmanager
def listening(folder, *config, **options):
    """A broker, and a client that receives what is sent to `lines`."""
    with Mosquitto(folder, *config, **options) as broker, Client(broker.port) as client:
        yield broker, client.subscribe("lines")


@contextmanager
def sending(folder, env, *arguments):
    """The command with a pipe for its input. `.said()` gives its standard error so far."""
    log = folder / "send.log"
    command = [*TARRY, "send", "--lines", *arguments]
    pipes = {"stdin": subprocess.PIPE, "bufsize": 0}
    with (
        log.open("w") as sink,
        subprocess.Popen(command, env=os.environ | env, stderr=sink, **pipes) as process,
    ):
        process.said = log.read_text
        try:
            yield process
        finally:
            process.kill()
    assert "Traceback" not in log.read_text()


def send(broker, data, **env):
    env["TARRY_MQTT_URL"] = broker.url
    return tarry("send", "--lines", "lines", input=data, text=False, env=env)


def payloads(client, count):
    return [it.payload for it in client.wait(count)]


@given(st.lists(st.sampled_from([b"a", b"\xff", b" ", b"\n", b"\r\n"])), st.integers(1, 5))
def test_lines_do_not_depend_on_how_the_input_is_cut(parts, size):
    text = b"".join(parts)
    data = b"\xef\xbb\xbf" + text
    splitter = LineSplitter()
    chunks = [data[at : at + size] for at in range(0, len(data), size)]
    lines = [line for chunk in [*chunks, b""] for line in splitter.feed(chunk)]
    assert lines == [(number, it) for number, it in enumerate(text.splitlines(), 1) if it]


def test_a_file_as_people_save_it(tmp_path):
    file = tmp_path / "input"
    file.write_bytes(b"\xef\xbb\xbffirst\r\n\r\n\n  \ncaf\xe9\na\0b\n2024\nno newline")
    with listening(tmp_path) as (broker, client), file.open() as stdin:
        sent = tarry("send", "--lines", "lines", stdin=stdin, env={"TARRY_MQTT_URL": broker.url})
        assert (sent.returncode, sent.stdout, sent.stderr) == (0, "", "")
        assert payloads(client, 6) == [b"first", b"  ", b"caf\xe9", b"a\0b", b"2024", b"no newline"]
        assert broker.log.count("as tarry-cli-") == 1
        refused = send(broker, "text\n".encode("utf-16"))
        assert refused.returncode == 2
        assert b"UTF-16" in refused.stderr


def test_an_overlong_line_is_reported_and_the_others_are_sent(tmp_path):
    longest = b"x" * LINE_BYTES
    with listening(tmp_path) as (broker, client):
        sent = send(broker, b"\r\n".join([longest, longest + b"x", longest * 3, b"last"]))
        assert payloads(client, 2) == [longest, b"last"]
    assert sent.returncode == 1
    assert sent.stderr.decode().splitlines() == [
        "tarry: line 2 was not sent: it is longer than 1 MiB",
        "tarry: line 3 was not sent: it is longer than 1 MiB",
        "tarry: the broker acknowledged 2 lines, but not 2 others",
    ]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_line_that_is_too_large_for_the_broker_does_not_block_the_rest(tmp_path, protocol):
    with listening(tmp_path, "max_packet_size 1000") as (broker, client):
        sent = send(broker, b"a\n%b\nb\n" % (b"x" * 2_000), TARRY_MQTT_PROTOCOL=protocol)
        wait_for(lambda: {it.payload for it in client.messages} == {b"a", b"b"})
    assert sent.returncode == 1
    assert b"line 2 was not sent" in sent.stderr


def test_a_refusal_by_the_acl_is_a_failure(tmp_path):
    with listening(tmp_path, acl="topic read lines\n") as (broker, _):
        sent = send(broker, b"a\nb\n")
    assert sent.returncode == 1
    assert b"the broker refused line 1: not authorized" in sent.stderr


def test_unacknowledged_lines_are_sent_again_and_a_stall_holds_the_writer_back(tmp_path):
    with (
        listening(tmp_path) as (broker, client),
        Proxy(broker.port) as proxy,
        sending(tmp_path, {"TARRY_MQTT_URL": proxy.url}, "lines") as sender,
    ):
        sender.stdin.write(b"first\n")
        assert payloads(client, 1) == [b"first"]  # before the input ends
        proxy.stall()
        os.set_blocking(sender.stdin.fileno(), False)
        lines = []

        def write_until_blocked():
            while sender.stdin.write((line := b"%04000d" % len(lines)) + b"\n"):
                lines.append(line)
                assert len(lines) * 4_000 < 2 * QUEUED_BYTES
            return len(lines) * 4_000 >= QUEUED_BYTES

        wait_for(write_until_blocked)
        sender.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            sender.wait(0.3)
        assert sender.poll() is None
        proxy.cut()
        proxy.resume()
        assert sender.wait(60) == 0
        wait_for(lambda: client.messages[-1].payload == lines[-1])
        assert list(dict.fromkeys(it.payload for it in client.messages)) == [b"first", *lines]


def test_lines_outlast_a_restart_of_the_daemon_and_its_broker(tmp_path):
    config = stream("s", 'fields.id = "id"', "max_requests = 600", setup="1h")
    lines = [json.dumps({"id": number}).encode() + b"\n" for number in range(600)]
    with (
        Daemon(tmp_path, config) as daemon,
        sending(tmp_path, daemon.env, "-c", daemon.file, "in/s/eu") as sender,
    ):
        sender.stdin.write(b"".join([*lines[:300], b"{}\n{}\n"]))
        daemon.accepted(1)
        assert daemon.stop() == 0
        sender.stdin.write(b"".join(lines[300:-1]))
        wait_for(lambda: "trying again" in sender.said())
        daemon.start()
        with Client(daemon.port) as client:
            client.subscribe("out/#")
            sender.stdin.write(lines[-1])
            sender.stdin.close()
            assert sender.wait(60) == 0
            [command] = client.wait()
    assert sorted(it["id"] for it in command.json()["requests"]) == list(range(600))
    assert sender.said().count("stream s will reject it: the payload has no field id") == 1


@pytest.mark.parametrize(("stalled", "ending"), [(False, "1 line"), (True, ", but not")])
def test_ctrl_c_says_what_was_acknowledged(tmp_path, stalled, ending):
    with (
        listening(tmp_path) as (broker, client),
        Proxy(broker.port) as proxy,
        sending(tmp_path, {"TARRY_MQTT_URL": proxy.url}, "lines") as sender,
    ):
        sender.stdin.write(b"first\nhalf a li")
        client.wait()
        if stalled:
            proxy.stall(only="down")
            sender.stdin.write(b"ne\n")
            client.wait(2)
        sender.send_signal(signal.SIGINT)
        assert sender.wait(30) == 130
    assert sender.said().startswith("tarry: stopped by SIGINT; the broker acknowledged")
    assert ending in sender.said()


def test_with_no_daemon_it_fails_at_once(tmp_path):
    done = Daemon(tmp_path, stream()).cli("send", "--lines", "in/s/eu", input="a\n")
    assert done.returncode == 1
    assert "`tarry run`" in done.stderr


def test_without_a_config_the_streams_behind_an_outside_broker_are_not_guessed(tmp_path):
    with listening(tmp_path) as (broker, _):
        sent = tarry("send", "lines", "x", env={"TARRY_MQTT_URL": broker.url})
    assert (sent.returncode, sent.stderr) == (0, "")
