"""Costs in the real daemon: learned from a real handler, or given by a function that hangs."""

import sys
import tomllib

import pytest

from tarry import duration
from tests.support.clients import Client
from tests.support.daemon import Daemon, stream
from tests.support.programs import wait_for

SITE = '[streams.site]\nsubscribe = "site/changed/#"\nrun = ["sleep", "0.3"]\nmax_wait = "1s"\n'
HANGS = """
def make():
    def cost(locations):
        while "bad" in locations:
            pass
        return 3_600 if locations else 0

    return cost
"""
QUICK_LIMIT = (
    sys.executable,
    "-c",
    "import runpy, tarry.config.factory as it; it.LIMIT = 10; "
    "runpy.run_module('tarry', run_name='__main__')",
)


def test_four_lines_learn_the_cost_and_status_gives_lines_to_paste(tmp_path):
    def costs():
        return daemon.status()["streams"]["site"]["costs"]

    def work(commands):
        with Client(daemon.port) as client:
            for done in commands:
                client.publish("site/changed/blog")
                wait_for(lambda done=done: costs()["commands"] == done)

    def shown():
        printed = daemon.cli("status").stdout.splitlines()
        return "".join(f"{line}\n" for line in printed if line.startswith(("cost.", "#")))

    with Daemon(tmp_path, SITE) as daemon:
        work(range(1, 4))
        learned, lines = costs(), shown()
        assert tomllib.loads(lines) == {"cost": learned["measured"]}
        # The timing begins when Tarry sees the program run, which a busy machine delays.
        assert duration(learned["measured"]["setup"]) >= duration("150ms")
        assert daemon.stop() == 0
        daemon.start()
        assert costs() == learned

        daemon.reload(SITE + lines.replace("cost.learn = true", ""))
        work([4])
        assert costs()["in_use"] == {"model": "fixed", "setup": learned["measured"]["setup"]}
        assert "learn" not in tomllib.loads(shown())["cost"]


@pytest.mark.parametrize("when", ["it arrives", "it is recovered"])
def test_a_cost_function_that_hangs_rejects_one_request_and_stops_nothing(tmp_path, when):
    config = stream("s").replace('"tree"', '"python"').replace("setup", "factory")
    daemon = Daemon(tmp_path, config.replace("200ms", "prices:make"), command=QUICK_LIMIT)
    prices = daemon.folder / "prices.py"
    prices.write_text(HANGS if when == "it arrives" else HANGS.replace("bad", "another"))
    with daemon:
        with Client(daemon.port) as client:
            client.subscribe("tarry/+/rejected")
            client.publish_many((f"in/s/eu/{it}", b"") for it in ("good", "bad", "fine"))
            daemon.accepted(2 if when == "it arrives" else 3)
            if when == "it arrives":
                assert "gave no answer" in client.wait()[0].json()["reason"]
        assert daemon.stop() == 0
        prices.write_text(HANGS)
        daemon.start()
        status = daemon.status()["streams"]["s"]
        assert (status["pending"], status["rejected"]) == (2, when == "it is recovered")
        assert daemon.stop() == 0
