"""Commits may be delayed and grouped, but that delays no command."""

import json

import pytest

from tarry.core.durations import SECOND
from tests.support.daemon import TARRY, stream
from tests.support.engine import START, Script
from tests.support.programs import require, wait_for

LONG = 'state.commit_delay = "1m"\n'


def commits(daemon):
    return daemon.metric("tarry_journal_commit_seconds_count")


def test_monitoring_and_deadlines_do_not_wait_for_the_delay(rig):
    """At QoS 0 the broker waits for nothing, so no commit is made for its sake."""
    broker = rig.mosquitto()
    daemon = rig.daemon(LONG + stream("s", setup="1h") + stream("soon"), broker)
    peer, before = rig.peer(broker), commits(daemon)
    peer.publish("in/s/far-away/a", qos=0)
    daemon.accepted(1)
    assert daemon.status()["streams"]["s"]["pending"] == 1
    assert "far-away" in json.dumps(json.loads(daemon.get("/page/live.json")[1]))
    assert commits(daemon) == before

    peer.publish("in/soon/eu", qos=0)
    peer.wait(1, "out/soon/eu", timeout=20)
    assert commits(daemon) > before


def test_a_kill_takes_only_what_came_at_qos_0_since_the_last_commit(rig):
    broker = rig.mosquitto()
    config = stream("s", 'fields.id = "id"', setup="1h")
    daemon, peer = rig.daemon(config, broker), rig.peer(broker)
    before = commits(daemon)
    peer.publish("in/s/eu", {"id": "older than the delay"}, qos=0)
    wait_for(lambda: commits(daemon) > before)
    daemon.kill()

    daemon.file.write_text(LONG + config)
    daemon.start()
    for n in range(30):
        peer.publish("in/s/eu", {"id": n})
        daemon.accepted(n + 1)
    daemon.kill()
    daemon.start()
    peer.flush()
    assert [it["id"] for it in peer.payloads(31)] == ["older than the delay", *range(30)]


def test_a_sync_comes_before_each_acknowledgement_and_each_command(rig):
    """As the kernel sees it."""
    broker, trace = rig.mosquitto(), rig.folder / "trace"
    calls = "trace=recvfrom,sendto,fsync,fdatasync"
    strace = (require("strace"), "-D", "-qq", "-s", "40", "-e", calls, "-o", trace, *TARRY)
    daemon = rig.daemon(stream("s", "max_requests = 1"), broker, command=strace)
    peer = rig.peer(broker)
    for n in range(1, 11):
        peer.publish("in/s/eu", n)
        peer.commands(n)
    daemon.stop()

    def kind(call):
        if call.startswith("sendto"):
            return "A" if ', "@\\2' in call else "C" * ("out/s/eu" in call)
        return "R" * ("in/s/eu" in call) if call.startswith("recv") else "S" * ("sync(" in call)

    def story():  # Read, Sync, Acknowledge, Command
        return "".join(map(kind, trace.read_text().splitlines()))

    wait_for(lambda: story().count("C") == 10)
    assert story().count("A") == story().count("R") == 10
    assert "RA" not in story()
    assert "RC" not in story()


@pytest.mark.parametrize("policy", ["envelope", "adaptive", "global-shift"])
def test_an_idle_engine_has_nothing_to_commit(policy):
    script = Script(stream("s", f'policy = "{policy}"'))
    for at in range(20):
        script.send(at, "in/s/eu/a")
    engine = script.engine
    for at in range(20, 160):
        engine.advance(START + at * SECOND)
        assert at < 40 or not engine.has_changes
        engine.drain()
