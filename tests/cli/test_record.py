import gzip
import json
import os
import resource
import signal
import subprocess
import zlib
from contextlib import contextmanager

import pytest

from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.daemon import TARRY, Daemon, stream, tarry
from tests.support.programs import free_port, wait_for
from tests.support.traces import read, refusal, rows

CONFIG = stream("s", "max_requests = 3", 'cost.levels = ["1s"]', setup="1h", max_wait="off")


class Recorder:
    def __init__(self, process, out, log):
        self.process, self.out, self.log = process, out, log

    def says(self, text):
        wait_for(lambda: text in self.log.read_text(), 60)

    def holds(self, count):
        """Wait for the messages to reach the file, which needs no stop."""

        def content():
            data = self.out.read_bytes()
            return zlib.decompressobj(31).decompress(data) if self.out.suffix == ".gz" else data

        wait_for(lambda: content().count(b"in/s/") >= count)

    def stop(self, how):
        self.process.send_signal(how)
        assert self.process.wait(30) == 0, self.log.read_text()


@contextmanager
def recording(out, file, env, *flags):
    log = out.with_name("record.log")
    command = [*TARRY, "record", "-c", file, out, *flags]
    with log.open("w") as sink, subprocess.Popen(command, env=os.environ | env, stderr=sink) as it:
        try:
            recorder = Recorder(it, out, log)
            recorder.says("Recording in/s/+/#")
            yield recorder
        finally:
            it.kill()
    assert "Traceback" not in log.read_text()


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as started:
        yield started


@pytest.fixture
def config(tmp_path):
    (tmp_path / "c.toml").write_text(CONFIG)
    return tmp_path / "c.toml"


@pytest.mark.parametrize(
    ("embedded", "name", "how"),
    [(True, "t.csv", signal.SIGINT), (False, "t.jsonl.gz", signal.SIGTERM)],
    ids=["embedded", "mosquitto"],
)
def test_a_recording_beside_the_daemon_replays_to_its_batches(
    request, tmp_path, embedded, name, how
):
    broker = None if embedded else request.getfixturevalue("broker")
    sent = [(f"in/s/{site}/page-{n % 4}", b"\xff,\n" * (n % 2)) for n in range(9) for site in "ab"]
    with Daemon(tmp_path, CONFIG, broker) as daemon, Client(daemon.port) as client:
        client.subscribe("out/#").subscribe("tarry/tarry/status")
        with recording(tmp_path / name, daemon.file, daemon.env) as recorder:
            client.publish_many(sent)
            recorder.holds(len(sent))
            recorder.stop(how)
            recorder.says("Saved 18 messages")
        commands = [it.json() for it in client.wait(6, "out/#")]
        assert daemon.metric("tarry_requests_total", outcome="accepted") == len(sent)
        assert [it.json() for it in client.wait(1, "tarry/#")] == [{"state": "online"}]
        done = daemon.cli("replay", tmp_path / name, "--policy=envelope", "--schedule", "--json")
    [policy] = json.loads(done.stdout)["policies"]
    replayed = [(it["key"]["site"], it["count"], it["service"]) for it in policy["schedule"]]
    served = [(it["key"]["site"], it["count"], it["cost"]["service"]) for it in commands]
    assert sorted(replayed) == sorted(served)


def test_a_shared_filter_is_recorded_once_and_replays_for_each_stream(tmp_path, broker, config):
    shared = 'subscribe = "in/s/+/#"', 'publish = "big"', 'when = "payload > `1`"'
    config.write_text(CONFIG + stream("big", *shared))
    out = tmp_path / "t.csv"
    with recording(out, config, {"TARRY_MQTT_URL": broker.url}) as recorder:
        with Client(broker.port) as client:
            client.publish_many(("in/s/eu/a", number) for number in range(5))
        recorder.holds(5)
        recorder.stop(signal.SIGINT)
        recorder.says("Saved 5 messages")
    recorded, notes = (out.read_bytes(), config.read_text()), []
    assert len(read(*recorded, notes, stream="s")) == 5
    assert not any("left out" in it for it in notes)
    assert len(read(*recorded, stream="big")) == 3
    assert "--stream: s (5 rows), big (5 rows)" in refusal(*recorded)


def test_it_outlives_a_broker_and_skips_what_was_retained(tmp_path, broker, config):
    with Client(broker.port) as client:
        client.publish("in/s/eu/old", b"kept", retain=True)
    with recording(tmp_path / "t.tsv.gz", config, {"TARRY_MQTT_URL": broker.url}) as recorder:
        with Client(broker.port) as client:
            client.publish("in/s/eu/before", b"live", retain=True)
        recorder.holds(1)
        broker.restart()
        recorder.says("Recording again; the trace has a gap of")
        with Client(broker.port) as client:
            client.publish("in/s/eu/after")
        recorder.holds(2)
        broker.stop()
        recorder.stop(signal.SIGTERM)
    content = gzip.decompress(recorder.out.read_bytes())
    assert [place for _, place in rows(read(content))] == ["before", "after"]


def test_a_file_is_replaced_only_by_force_and_once_the_broker_answers(tmp_path, broker, config):
    out = tmp_path / "t.csv"
    out.write_text("last week")

    def record(url, *flags):
        return tarry("record", "-c", config, out, *flags, env={"TARRY_MQTT_URL": url})

    refused = record(broker.url)
    assert (refused.returncode, "--force" in refused.stderr) == (2, True)
    failed = record(f"mqtt://127.0.0.1:{free_port()}", "--force")
    assert (failed.returncode, "cannot connect" in failed.stderr) == (1, True)
    assert out.read_text() == "last week"
    assert record(broker.url, "--force", "--seconds=1").returncode == 0
    assert out.read_text() == "time,topic,payload,payload_base64\n"


@pytest.mark.parametrize("size", [2_000, 200_000])
def test_a_file_that_cannot_grow_ends_it_with_the_cause(tmp_path, broker, config, size):
    with recording(tmp_path / "t.csv", config, {"TARRY_MQTT_URL": broker.url}) as recorder:
        resource.prlimit(recorder.process.pid, resource.RLIMIT_FSIZE, (1_000, 1_000))
        with Client(broker.port) as client:
            client.publish("in/s/eu/a", b"x" * size)
        assert recorder.process.wait(30) == 1
        recorder.says("t.csv: File too large")
