"""The config, the user's code and the wall clock change under a running daemon."""

import sys

import pytest

from tests.support.daemon import stream
from tests.support.engine import microseconds

# Tests may not set the machine's clock, so this shifts what the daemon reads of it.
SHIFTED = """
import os, pathlib, time
real, file = time.time_ns, pathlib.Path(os.environ["SHIFT_FILE"])
time.time_ns = lambda: real() + int(file.readlink().name) * 10**9
time.time = lambda: time.time_ns() / 1e9
from tarry.cli import main
main()
"""


@pytest.mark.parametrize("step", [-3_600, 3_600])
def test_a_step_of_the_wall_clock_moves_no_running_deadline_and_makes_no_wait_odd(rig, step):
    file = rig.folder / "shift"

    def shift(seconds):
        (link := rig.folder / "next").symlink_to(str(seconds))
        link.replace(file)

    shift(0)
    broker = rig.mosquitto()
    config = stream("s", 'fields.id = "id"', setup="2s")
    daemon = rig.daemon(config, broker, command=(sys.executable, "-c", SHIFTED), SHIFT_FILE=file)
    peer = rig.peer(broker)
    peer.publish("in/s/running", {"id": 1})
    daemon.accepted(1)
    shift(step)
    [message] = peer.wait(1, "out/#")
    assert -0.05 < message.time - microseconds(message.json()["due_at"]) / 1e6 < 60

    peer.publish("in/s/before", {"id": 2})
    daemon.accepted(2)
    daemon.kill()
    daemon.start()
    peer.publish_many([("in/s/again", {"id": 2}), ("in/s/after", {"id": 3})])
    commands = peer.commands(3)
    assert [it["key"]["site"] for it in commands] == ["running", "before", "after"]
    assert [it["cost"]["wait"] for it in commands] == [2, 2, 2]
    opened = [microseconds(it["opened_at"]) for it in commands]
    assert opened == sorted(opened)
    assert (opened[2] - opened[1] > 3_000 * 10**6) == (step > 0)


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_a_new_config_serves_what_changed_and_keeps_the_other_deadlines(rig, how):
    same, broker = stream("same", setup="1h"), rig.mosquitto()
    daemon = rig.daemon(same + stream("changed", setup="1h") + stream("gone", setup="1h"), broker)
    peer = rig.peer(broker)
    peer.publish_many((f"in/{name}/eu", name) for name in ("same", "changed", "gone"))
    daemon.accepted(3)
    after = same + stream("changed") + stream("added")
    if how == "reload":
        daemon.reload(same + "[streams.broken")
        daemon.reload("")  # as an editor leaves it for a moment
        assert daemon.log.count("nothing has changed") == 2
        assert daemon.metric("tarry_pending_requests") == 3
        daemon.reload(after)
    else:
        daemon.stop()
        daemon.file.write_text(after)
        daemon.start()
    served = {(it["stream"], it["reason"]) for it in peer.commands(2)}
    assert served == {("changed", "reload"), ("gone", "reload")}

    daemon.until("/readyz")
    peer.publish_many((f"in/{name}/eu", name) for name in ("gone", "added", "same"))
    assert peer.commands(3)[2]["stream"] == "added"
    assert [(it["stream"], it["count"]) for it in peer.flush()[3:]] == [("same", 2)]
    assert peer.rejections(0) == []  # the old filter is gone from the session


def test_a_cost_function_that_raises_costs_only_that_request(rig):
    (rig.folder / "touchy.py").write_text(
        "def make():\n"
        "    def cost(requests):\n"
        "        if 'bad' in requests or {'oil', 'water'} <= {*requests}:\n"
        "            raise RuntimeError('no price')\n"
        "        return 3600 if requests else 0\n"
        "    return cost\n"
    )
    config = stream("s", 'cost.model = "python"', 'cost.factory = "touchy:make"')
    broker = rig.mosquitto()
    rig.daemon(config.replace('cost.setup = "200ms"', ""), broker, PYTHONPATH=rig.folder)
    peer = rig.peer(broker)
    peer.publish_many((f"in/s/eu/{name}", name) for name in ("oil", "bad", "water", "sand"))
    peer.flush()
    assert peer.payloads(2) == ["oil", "sand"]
    assert ["RuntimeError: no price" in it["reason"] for it in peer.rejections(2)] == [True] * 2


def test_a_reload_while_the_config_is_first_read_does_not_end_the_daemon(rig):
    (rig.folder / "hasty.py").write_text(
        "import os, signal\nos.kill(os.getpid(), signal.SIGHUP)\ndef make():\n    return len\n"
    )
    config = stream("s", 'cost.model = "python"', 'cost.factory = "hasty:make"')
    daemon = rig.daemon(config.replace('cost.setup = "200ms"', ""), PYTHONPATH=rig.folder)
    assert daemon.stop() == 0
