"""The broker is down, silent, has a small window or refuses messages."""

import signal

import pytest

from tests.support.daemon import stream
from tests.support.programs import wait_for

ID = 'fields.id = "id"'
AT_ONCE = "max_requests = 1"


def test_a_window_of_20_does_not_split_a_batch_of_500(rig):
    broker = rig.mosquitto("max_inflight_messages 20")
    daemon = rig.daemon(stream(setup="1h"), broker)
    peer = rig.peer(broker)
    peer.publish_many(("in/s/eu", number) for number in range(500))
    daemon.accepted(500)
    assert [command["count"] for command in peer.flush()] == [500]


def test_it_waits_for_a_broker_that_is_down_at_the_start_and_is_online_once_subscribed(rig):
    broker = rig.mosquitto()
    proxy, peer = rig.proxy(broker), rig.peer(broker)
    proxy.refuse()
    daemon = rig.daemon(stream(), proxy, ready=False, TARRY_MQTT_PROTOCOL="5")
    wait_for(lambda: proxy.seen.count("tarry") >= 3)
    assert (daemon.get("/readyz")[0], daemon.metric("tarry_mqtt_connected")) == (503, 0)
    assert daemon.log.count('"not ready"') <= 4  # not a line for each try

    def state():
        return [message.json()["state"] for message in peer.received("tarry/tarry/status")][-1:]

    proxy.resume()
    proxy.refuse("tarry")
    wait_for(lambda: state() == ["offline"])
    proxy.resume()
    wait_for(lambda: state() == ["online"])
    peer.publish("in/s/eu", 1)
    assert peer.payloads(1) == [1]


@pytest.mark.parametrize("session_kept", [True, False])
def test_after_a_broker_restart_it_subscribes_and_sends_the_outbox_in_order(rig, session_kept):
    broker = rig.mosquitto()
    proxy, peer = rig.proxy(broker), rig.peer(broker)
    daemon = rig.daemon(stream("s", ID, AT_ONCE), proxy)
    proxy.stall("tarry-out")
    peer.publish_many((f"in/s/{number % 3}", {"id": number}) for number in range(30))
    daemon.accepted(30)
    proxy.refuse()
    broker.stop()
    proxy.cut()
    daemon.until("/readyz", 503)
    broker.restart(keep_state=session_kept)
    peer = rig.peer(broker)
    proxy.resume()
    daemon.until("/readyz")
    peer.publish("in/s/0", {"id": 30})
    assert [payload["id"] for payload in peer.payloads(31)] == [*range(31)]
    assert ("has no session" in daemon.log) != session_kept


def test_a_login_with_no_answer_and_a_link_gone_silent_are_noticed(rig):
    broker = rig.mosquitto()
    proxy, peer = rig.proxy(broker), rig.peer(broker)
    proxy.stall()
    daemon = rig.daemon(stream("s", ID), proxy, ready=False, TARRY_MQTT_KEEPALIVE="1s")
    wait_for(lambda: "no answer to the login" in daemon.log)
    proxy.resume()
    daemon.until("/readyz")

    connections = proxy.seen.count("tarry")
    proxy.stall()
    peer.publish("in/s/eu", {"id": 1})
    wait_for(lambda: proxy.seen.count("tarry") > connections)
    assert "the broker was silent" in daemon.log
    assert daemon.get("/readyz")[0] == 503
    proxy.resume()
    assert peer.payloads(1) == [{"id": 1}]


def test_a_refused_command_is_kept_and_tried_again_while_other_keys_go_on(rig):
    everything = "topic readwrite #\n"
    broker = rig.mosquitto(acl=everything + "topic deny out/s/eu\n")
    daemon, peer = rig.daemon(stream("s", AT_ONCE), broker), rig.peer(broker)
    peer.publish_many([("in/s/eu", 1), ("in/s/eu", 2), ("in/s/us", 3)])
    assert peer.payloads(1) == [3]
    wait_for(lambda: daemon.metric("tarry_publish_refusals_total") >= 3)
    assert daemon.metric("tarry_outbox_commands") == 2
    assert "not authorized" in daemon.log
    shown = daemon.cli("status").stdout
    assert " of s had a temporary failure, most recently: not authorized" in shown
    assert '"kind":"retried","text":"not authorized' in daemon.get("/page/live.json")[1]
    (broker.folder / "acl").write_text(everything)
    broker.process.send_signal(signal.SIGHUP)
    assert peer.payloads(3) == [3, 1, 2]


def test_a_refused_notice_is_dropped(rig):
    broker = rig.mosquitto(acl="topic readwrite #\ntopic deny tarry/tarry/rejected\n")
    daemon, peer = rig.daemon(stream("s", ID), broker), rig.peer(broker)
    peer.publish_many([("in/s/eu", "no id"), ("in/s/eu", {"id": 1})])
    assert peer.payloads(1) == [{"id": 1}]
    assert daemon.stop() == 0
    daemon.start()
    peer.flush()
    assert daemon.log.count("notice refused and dropped") == 1
