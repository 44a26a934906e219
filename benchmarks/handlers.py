"""Measures how soon a held batch starts, the rate of `post`, and memory during an outage.

python -m benchmarks.handlers [--only gap|rate|outage] [--outage SECONDS] [--beside COMMIT]
"""

import argparse
import json
import statistics
import subprocess
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from queue import SimpleQueue

from benchmarks.measure import measured, peak_megabytes, percentile, print_runs, print_table
from tests.support.brokers import Mosquitto
from tests.support.bulk import Drain, pour
from tests.support.daemon import TARRY, Daemon
from tests.support.programs import wait_for
from tests.support.release import released
from tests.support.web import WebServer

WORK = 0.05  # seconds that a handler takes
TURNS = 4
COMMANDS = 50  # in each turn
KEYS = 10_000
OUTAGE_RATE, OUTAGE_KEYS = 200, 1_000
STREAM = """
[streams.s]
subscribe = "in/{site}"
policy = "immediate"
max_wait = "1m"
cost = { model = "fixed", setup = "50ms" }
"""
PUBLISH = 'publish = "out/{site}"\n'
SCRIPT = ["bash", "-c", f"a=$EPOCHREALTIME; sleep {WORK}; echo $a $EPOCHREALTIME >>spans"]


@contextmanager
def serving(lines, command=TARRY):
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(folder) as broker,
        Daemon(folder, STREAM + lines, broker, command=command) as daemon,
    ):
        yield daemon


def keep_busy(daemon, done):
    """Send to one key, so that a batch is always held behind the command in flight."""

    def requests():
        while not done():
            time.sleep(WORK / 5)
            yield "in/a", b""

    pour(daemon.port, requests(), group=1)


def spans_of_run(command=TARRY):
    with serving(f"run = {json.dumps(SCRIPT)}", command) as daemon:
        file = daemon.folder / "spans"
        file.touch()
        keep_busy(daemon, lambda: len(_spans_in(file)) > COMMANDS)
        return _spans_in(file)


def spans_of_a_loop():
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(COMMANDS):
            subprocess.run(SCRIPT, cwd=folder, check=True)
        return _spans_in(Path(folder, "spans"))


def spans_of_post():
    spans = []

    def answer(_):
        _work(spans)
        return 200

    with WebServer(answer) as web, serving(f'post = "{web.url}/"') as daemon:
        keep_busy(daemon, lambda: len(spans) > COMMANDS)
    return spans


def spans_of_done():
    spans, reports = [], SimpleQueue()

    def consume(*_):
        _work(spans)
        reports.put(("done/a", b""))

    with serving(PUBLISH + 'done = "done/{site}"') as daemon, Drain(daemon.port, "out/#", consume):
        arguments = daemon.port, iter(reports.get, None)
        reporter = threading.Thread(target=pour, args=arguments, kwargs={"group": 1})
        reporter.start()
        keep_busy(daemon, lambda: len(spans) > COMMANDS)
        reports.put(None)
        reporter.join()
    return spans


def gap(beside):
    """Each way is measured in turns, so that a change in the machine's load affects them all."""
    ways = {"no Tarry: a loop that runs the program": spans_of_a_loop, "`run`": spans_of_run}
    if beside:
        ways[f"`run` at {beside}"] = partial(spans_of_run, released(beside))
    ways |= {"`post`": spans_of_post, "`publish` with `done`": spans_of_done}
    turns = {name: [] for name in ways}
    for _ in range(TURNS):
        for name, way in ways.items():
            turns[name].append([1e3 * (after[0] - before[1]) for before, after in pairwise(way())])
    rows = []
    for name, each in turns.items():
        gaps = [gap for turn in each for gap in turn]
        early = max(gap for turn in each for gap in turn[:3])
        figures = statistics.median(gaps), percentile(gaps, 0.99), max(gaps), early
        rows.append([name, *(f"{figure:.1f}" for figure in figures)])
    title = "from one command's end to the next one's start"
    print_table([title, "median, ms", "p99", "worst", "worst of the first three"], rows)


def one_command_for_each_key(post, command):
    arrived = []
    with ExitStack() as stack:
        web = stack.enter_context(WebServer(lambda _: arrived.append(None) or 200))
        daemon = stack.enter_context(serving(f'post = "{web.url}/"' if post else PUBLISH, command))
        stack.enter_context(Drain(daemon.port, "out/#", lambda *_: arrived.append(None)))

        def work():
            pour(daemon.port, ((f"in/{n}", b"") for n in range(KEYS)))
            wait_for(lambda: len(arrived) >= KEYS, 300)

        return measured(daemon.process.pid, KEYS, work)


def rate(beside):
    versions = {"": TARRY, f" at {beside}": released(beside)} if beside else {"": TARRY}
    runs = defaultdict(list)
    for turn in range(6):
        # Whichever version runs first is a little slower, so they take turns at that.
        order = [*versions.items()][:: -1 if turn % 2 else 1]
        for way, (version, command) in product(("publish", "post"), order):
            runs[f"`{way}`{version}"].append(one_command_for_each_key(way == "post", command))
    print_runs(f"{KEYS:,} keys", {"commands a second": 0, "CPU each, µs": 0, "peak MB": 0}, runs)


def outage(seconds):
    """The handler answers 503 for `seconds` of steady traffic, and must then get every request."""
    served, began, rows = {}, time.monotonic(), []

    def answer(call):
        web.calls.clear()
        if time.monotonic() < began + seconds:
            return 503
        served[call.json["id"]] = call.json["count"]
        return 200

    def traffic():
        for n in range(seconds * OUTAGE_RATE):
            time.sleep(max(began + n / OUTAGE_RATE - time.monotonic(), 0))
            if n % (seconds * OUTAGE_RATE // 4) == 0:
                note(f"after {n // OUTAGE_RATE:,} s")
            yield f"in/{n % OUTAGE_KEYS}", b'{"text": "%88d"}' % n

    def note(when):
        rows.append([when, f"{peak_megabytes(daemon.process.pid):.0f}"])

    with WebServer(answer) as web, serving(f'post = "{web.url}/"') as daemon:
        pour(daemon.port, traffic(), group=20)
        note(f"after {seconds:,} s")
        wait_for(lambda: sum([*served.values()]) == seconds * OUTAGE_RATE or time.sleep(1), 900)
        note(f"all {seconds * OUTAGE_RATE:,} requests served")
    print_table([f"an outage at {OUTAGE_RATE} requests a second", "peak MB"], rows)


def _work(spans):
    began = time.monotonic()
    time.sleep(WORK)
    spans.append((began, time.monotonic()))


def _spans_in(file):
    return [tuple(map(float, line.split())) for line in file.read_text().splitlines()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=["gap", "rate", "outage"])
    parser.add_argument("--outage", type=int, default=3_600, metavar="SECONDS")
    parser.add_argument("--beside", metavar="COMMIT", help="also measure this commit")
    options = parser.parse_args()
    parts = {
        "gap": partial(gap, options.beside),
        "rate": partial(rate, options.beside),
        "outage": partial(outage, options.outage),
    }
    for name, part in parts.items():
        if options.only in (None, name):
            part()


if __name__ == "__main__":
    main()
