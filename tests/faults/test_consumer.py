import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.daemon import stream
from tests.support.programs import wait_for

EXAMPLE = Path(__file__).parents[2] / "examples" / "consumer.py"


def test_the_example_consumer_does_each_command_once_across_its_own_restart(rig):
    broker, output = rig.mosquitto(), rig.folder / "output"
    proxy, peer = rig.proxy(broker), rig.peer(broker)
    rig.daemon(stream("s", "max_requests = 1"), proxy)

    @contextmanager
    def consumer():
        command = [sys.executable, EXAMPLE, "out/#", "--port", str(broker.port)]
        with output.open("a") as file, subprocess.Popen(command, cwd=rig.folder, stdout=file) as it:
            try:
                yield
            finally:
                it.kill()

    def done():
        return [line.split()[0] for line in output.read_text().splitlines() if "{" in line]

    with consumer():
        wait_for(lambda: "subscribed" in output.read_text())
        proxy.stall("tarry-out", only="down")
        peer.publish_many([("in/s/eu", 1), ("in/s/eu", 2)])
        wait_for(lambda: len(done()) == 2)  # so the first is committed; the second may not be
    proxy.cut("tarry-out")
    proxy.resume()
    peer.wait(4, "out/#")
    peer.publish("in/s/eu", 3)
    first, second, third = (command["id"] for command in peer.commands(3))
    with consumer():
        wait_for(lambda: third in done())
    assert done() in ([first, second, third], [first, second, second, third])
