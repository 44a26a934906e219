"""When the embedded broker sends a message again."""

import signal
import time
from contextlib import ExitStack

from tarry.mqtt.ack_wait import MARGIN, SHORT
from tests.support.brokers import Nats
from tests.support.clients import Client
from tests.support.daemon import Daemon, stream


def at_work(port, client_id, persistent=True):
    return Client(port, client_id=client_id, persistent=persistent, acknowledge=False)


def test_a_consumer_at_work_gets_a_command_once_and_again_only_when_it_comes_back(tmp_path):
    daemon = Daemon(tmp_path, stream("s", "max_requests = 1"))
    with Nats(tmp_path) as earlier, at_work(earlier.port, "old") as old:
        old.subscribe("out/#")  # under an earlier release, whose wait was short for all
    daemon.state.mkdir()
    earlier.state.rename(daemon.state / "broker")

    with daemon, ExitStack() as stack:
        consumers = [
            stack.enter_context(at_work(daemon.port, "old")),
            stack.enter_context(at_work(daemon.port, "clean", False)).subscribe("out/#"),
        ]
        with at_work(daemon.port, "new") as new:
            new.subscribe("out/#").publish("in/s/eu", 1)
            [first] = new.wait()
            time.sleep(2 * MARGIN)
            new.subscribe("out/#").subscribe("more")
            time.sleep(SHORT)
            assert [len(it.messages) for it in [new, *consumers]] == [1, 1, 1]
        with at_work(daemon.port, "new") as again:
            assert again.wait()[0].payload == first.payload
            time.sleep(3 * MARGIN)
            assert len(again.messages) == 1


def test_tarrys_own_unacknowledged_requests_come_back_soon_after_a_kill(tmp_path):
    config = stream("s", setup="1h")
    with Daemon(tmp_path, config) as daemon:
        daemon.reload(config + stream("later", setup="1h"))
        daemon.until("/readyz")
        with Client(daemon.port) as device:
            daemon.process.send_signal(signal.SIGSTOP)
            device.publish_many([("in/s/eu", 1), ("in/later/eu", 2)])
        daemon.kill()
        daemon.start().accepted(2)


def test_a_backlog_on_two_filters_is_not_left_for_the_long_wait(tmp_path):
    with Daemon(tmp_path, stream()) as daemon, Client(daemon.port) as device:
        with Client(daemon.port, client_id="reader", persistent=True) as reader:
            reader.subscribe("a").subscribe("b/#")
        device.publish_many((topic, n) for n in range(1_100) for topic in ("a", "b/c"))
        with Client(daemon.port, client_id="reader", persistent=True) as reader:
            assert len(reader.wait(2_200, timeout=10)) == 2_200
