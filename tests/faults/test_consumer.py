import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.daemon import stream
from tests.support.programs import wait_for

EXAMPLE = Path(__file__).parents[2] / "examples" / "consumer.py"


@contextmanager
def running(broker, folder, output, topics="out/#"):
    command = [sys.executable, EXAMPLE, topics, "--port", str(broker.port)]
    with output.open("a") as file, subprocess.Popen(command, cwd=folder, stdout=file) as it:
        try:
            yield
        finally:
            it.kill()


def test_the_example_consumer_does_each_command_once_across_its_own_restart(rig):
    broker, output = rig.mosquitto(), rig.folder / "output"
    proxy, peer = rig.proxy(broker), rig.peer(broker)
    rig.daemon(stream("s", "max_requests = 1"), proxy)

    def done():
        return [line.split()[0] for line in output.read_text().splitlines() if "{" in line]

    with running(broker, rig.folder, output):
        wait_for(lambda: "subscribed" in output.read_text())
        proxy.stall("tarry-out", only="down")
        peer.publish_many([("in/s/eu", 1), ("in/s/eu", 2)])
        wait_for(lambda: len(done()) == 2)  # so the first is committed; the second may not be
    proxy.cut("tarry-out")
    proxy.resume()
    peer.wait(4, "out/#")
    peer.publish("in/s/eu", 3)
    first, second, third = (command["id"] for command in peer.commands(3))
    with running(broker, rig.folder, output):
        wait_for(lambda: third in done())
    assert done() in ([first, second, third], [first, second, second, third])


@pytest.mark.parametrize(
    ("folder", "filters", "expected"),
    [
        (".", ("out/a", "out/b"), "ab"),
        (".", ("out/#",) * 2, "ab"),
        ("other", ("out/#",) * 2, "aabb"),
    ],
    ids=["two filters", "one database", "two databases"],
)
def test_two_copies_stay_connected_and_do_each_command_once_for_each_database(
    rig, folder, filters, expected
):
    broker, output = rig.mosquitto(), rig.folder / "output"
    (rig.folder / folder).mkdir(exist_ok=True)
    with (
        running(broker, rig.folder, output, filters[0]),
        running(broker, rig.folder / folder, output, filters[1]),
    ):
        wait_for(lambda: output.read_text().count("subscribed") >= 2)
        commands = [(f"out/{it}", {"id": it, "key": {}, "service": {}}) for it in "ab"]
        rig.peer(broker).publish_many(commands)
        wait_for(lambda: output.read_text().count("{} {}") >= len(expected))
    lines = sorted(line.split()[0] for line in output.read_text().splitlines())
    assert lines == [*expected, "subscribed", "subscribed"]
