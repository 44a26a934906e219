"""The config and the user's code change under a running daemon."""

import pytest

from tests.support.daemon import stream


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
