"""Delivery features in combination, with the real daemon and a real broker."""

import json
import time

from tests.support.daemon import stream
from tests.support.programs import wait_for
from tests.support.web import WebServer

AT_ONCE = 'policy = "immediate"'
DONE = 'done = "done/{site}"'
EVERYTHING = "topic readwrite #\n"


def status(daemon, name="s"):
    return daemon.status()["streams"][name]


def test_a_report_from_before_a_command_was_sent_does_not_end_it_after_a_restart(rig):
    broker = rig.mosquitto()
    proxy = rig.proxy(broker)
    daemon, peer = rig.daemon(stream("s", DONE, 'policy = "window:1h"'), proxy), rig.peer(broker)
    proxy.refuse("tarry-out")
    proxy.cut("tarry-out")
    peer.publish("in/s/eu", 1)
    peer.publish("tarry/tarry/control", {"op": "flush"})
    wait_for(lambda: status(daemon)["in_flight"])
    assert daemon.stop() == 0
    peer.publish("done/eu", "docked")

    daemon.start(ready=False)
    wait_for(lambda: broker.log.count("as tarry-done") == 2)
    time.sleep(0.5)  # The report arrives while the command still cannot leave.
    proxy.resume()
    assert peer.payloads(1) == [1]
    assert (status(daemon)["in_flight"], status(daemon)["deliveries"]["done"]) == (1, 0)


def test_no_command_leaves_while_older_reports_may_still_be_on_their_way(rig):
    broker = rig.mosquitto()
    proxy = rig.proxy(broker)
    daemon, peer = rig.daemon(stream("s", DONE, AT_ONCE), proxy), rig.peer(broker)
    proxy.refuse("tarry-done")
    proxy.cut("tarry-done")
    daemon.until("/readyz", 503)
    peer.publish("done/eu", "docked")
    peer.publish("in/s/eu", 1)
    wait_for(lambda: status(daemon)["held"])
    proxy.resume()
    assert peer.payloads(1) == [1]
    assert status(daemon)["in_flight"] == 1


def test_a_forbidden_topic_shows_as_retries_and_a_reload_corrects_it(rig):
    broker = rig.mosquitto(acl=EVERYTHING + "topic deny wrong/#\n")
    right = stream("s", DONE, AT_ONCE) + stream("plain", AT_ONCE)
    daemon, peer = rig.daemon(right.replace('"out/', '"wrong/'), broker), rig.peer(broker)
    peer.publish_many([("in/s/eu", 1), ("in/plain/eu", 2)])
    wait_for(lambda: status(daemon)["retrying"] and status(daemon, "plain")["retrying"])
    daemon.reload(right)
    peer.publish("in/plain/eu", 3)
    assert sorted(peer.payloads(3)) == [1, 2, 3]
    peer.publish("done/eu")
    wait_for(lambda: status(daemon)["deliveries"]["done"])
    assert status(daemon)["retrying"] == status(daemon, "plain")["retrying"] == 0


def test_keys_that_the_broker_refuses_leave_the_rate_to_the_others(rig):
    broker = rig.mosquitto(acl=EVERYTHING + "".join(f"topic deny out/s/{it}\n" for it in "abc"))
    rig.daemon(stream("s", AT_ONCE, 'rate = "3/1h"'), broker)
    peer = rig.peer(broker)
    peer.publish_many([(f"in/s/{site}", f'"{site}"') for site in "abcd"])
    assert peer.payloads(1) == ["d"]


def test_a_consumer_that_starts_late_gets_the_command_without_a_timeout(rig):
    broker = rig.mosquitto()
    daemon = rig.daemon(stream("s", DONE, AT_ONCE), broker)
    daemon.cli("send", "in/s/eu", "1")
    wait_for(lambda: status(daemon)["retrying"])
    assert rig.peer(broker).payloads(1) == [1]


def test_eight_failing_sites_do_not_hold_up_a_healthy_one(rig):
    broker = rig.mosquitto()
    web = rig.enter(WebServer(lambda call: 200 if call.target == "/sites/good" else 500))
    config = f'[streams.s]\nsubscribe = "in/{{site}}"\npost = "{web.url}/sites/{{site}}"'
    daemon, peer = rig.daemon(config, broker), rig.peer(broker)
    peer.publish_many((f"in/bad{number}", "") for number in range(8))
    wait_for(lambda: status(daemon)["retrying"] == 8)
    peer.publish("in/good")
    wait_for(lambda: status(daemon)["deliveries"]["done"])
    assert status(daemon)["retrying"] == 8


def test_a_program_that_a_restart_interrupts_is_logged_and_fails_after_retry_for(rig):
    run = json.dumps(["sh", "-c", "echo >> runs; exec sleep 60"])
    config = f'[streams.s]\nsubscribe = "in"\nrun = {run}\nretry_for = 0'
    broker = rig.mosquitto()
    daemon = rig.daemon(config, broker)
    runs = daemon.folder / "runs"
    rig.peer(broker).publish("in")
    for count in (1, 2):
        wait_for(lambda: runs.exists() and len(runs.read_text()) == count)  # noqa: B023
        daemon.kill()
        daemon.start()
    wait_for(lambda: "interrupted by a restart, past retry_for" in daemon.log)
    assert daemon.log.count("interrupted by a restart") == 2
    assert (status(daemon)["failed"], len(runs.read_text())) == (1, 2)
