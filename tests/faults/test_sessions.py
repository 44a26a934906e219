"""The broker's session is older than the journal, or is shared with another client."""

import shutil

import pytest

from tests.support.daemon import stream
from tests.support.programs import wait_for

WIDE = stream("s", 'subscribe = "home/#"', 'publish = "out/s"', setup="1h")
NARROW = stream("s", 'subscribe = "home/{site}/motion"', setup="1h")


@pytest.mark.parametrize(
    ("before", "after"), [(WIDE, NARROW), (NARROW, WIDE)], ids=["narrower", "wider"]
)
def test_with_a_new_journal_the_backlog_is_served_and_old_subscriptions_go(rig, before, after):
    broker = rig.mosquitto("max_inflight_messages 20")
    daemon, peer = rig.daemon(before, broker), rig.peer(broker)
    assert daemon.stop() == 0
    peer.publish_many(("home/hall/motion", number) for number in range(100))
    shutil.rmtree(daemon.state)
    daemon.file.write_text(after)
    daemon.start()
    peer.publish_many(("home/hall/motion", number) for number in range(100, 110))
    peer.flush()
    assert peer.payloads(110) == [*range(110)]
    assert "has no session" not in daemon.log


def test_an_old_session_that_is_never_quiet_is_kept_with_a_warning(rig):
    broker = rig.mosquitto()
    daemon, peer = rig.daemon(NARROW, broker), rig.peer(broker)
    daemon.kill()
    shutil.rmtree(daemon.state)
    daemon.spawn()
    sent = []

    def ready():
        peer.publish("home/hall/motion", len(sent))
        sent.append(len(sent))
        return daemon.get("/readyz")[0] == 200

    wait_for(ready)
    peer.flush()
    assert peer.payloads(len(sent)) == sent
    assert "too busy to replace" in daemon.log


def test_two_daemons_with_one_client_id_name_it(rig):
    broker = rig.mosquitto()
    for daemon in [rig.daemon(stream(), broker), rig.daemon(stream(), broker, ready=False)]:
        wait_for(lambda it=daemon: "another has the client id tarry" in it.get("/readyz")[1])
        assert "client id in use" in daemon.log


def test_where_the_username_is_the_client_id_nothing_wipes_the_session(rig):
    broker = rig.mosquitto(users={"tarry": "secret", "device": "secret"})
    login = {"TARRY_MQTT_USERNAME": "tarry", "TARRY_MQTT_PASSWORD": "secret"}
    daemon = rig.daemon(stream(), broker, **login)
    peer = rig.peer(broker, client_id="device", username="device", password="secret")
    assert daemon.stop() == 0
    peer.publish_many(("in/s/eu", number) for number in range(20))
    usual = broker.config.read_text()
    broker.config.write_text(usual + "use_username_as_clientid true\n")
    broker.restart()

    assert "would wipe Tarry's session" in daemon.cli("flush").stderr
    daemon.start(ready=False)
    wait_for(lambda: "take the username for the client id" in daemon.get("/readyz")[1])
    broker.config.write_text(usual)
    broker.restart()
    assert {*peer.payloads(20)} == {*range(20)}
