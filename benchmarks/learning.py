"""A stream that learns its cost, beside one that runs whenever its handler is idle.

    .venv/bin/python -m benchmarks.learning [FOLDER] [--only scenarios|workloads|generated]

The real engine runs on a simulated clock, with a config that has only `subscribe` and `run`, so the
figures are the same on any machine. FOLDER holds arrival traces, NAME.csv, directly or in a folder
named `traces`. Their first column is the time in seconds. The exit status is 1 if a requirement is
missed. An aim that is missed is only reported.
"""

import argparse
import csv
import heapq
import json
import math
import random
import sys
from collections import defaultdict, deque
from itertools import accumulate, islice, pairwise
from pathlib import Path
from statistics import fmean, geometric_mean, median
from typing import NamedTuple

from benchmarks import traffic
from tarry.core.durations import SECOND
from tests.support.engine import START, Script

CONFIG = '[streams.site]\nsubscribe = "changed/{site}/#"\nrun = ["make"]\n'
WHENEVER_IDLE = 'policy = "immediate"\nmax_wait = "off"\n'
NO_TIMEOUT = 'timeout = "1000d"\n'  # Some traces are so slow that a run takes days.
SCALES = (0.3, 1, 4, 16)  # A workload's run time, in units of its trace's median gap.
ARRIVALS, FIRST_ARRIVALS = 2_000, 30
TICK = 1 / SECOND


class Run(NamedTuple):
    """One run of the handler. Times are in seconds."""

    arrivals: list[float]
    started: float
    ended: float
    cost: float  # What the stream took the run to cost.

    @property
    def wait(self):
        return self.started - self.arrivals[0]


def simulate(arrivals, run_time, lines="", sites=None):
    """The runs that `arrivals` get. `run_time` is seconds, or a function of a batch's size."""
    script, runs, running = Script(CONFIG + NO_TIMEOUT + lines), [], []
    coming = deque(zip(arrivals, sites or ["a"] * len(arrivals), strict=True))
    waiting = defaultdict(deque)
    while coming or running or any(waiting.values()):
        deadline = script.engine.next_deadline()
        due = math.inf if deadline is None else (deadline + 1 - START) / SECOND
        arrival = coming[0][0] if coming else math.inf
        end = running[0][0] if running else math.inf
        now = max(min(due, arrival, end), (script.now - START) / SECOND)
        if arrival <= min(due, end):
            _, site = coming.popleft()
            waiting[site].append(arrival)
            script.send(now, f"changed/{site}/page")
        elif end <= due:
            script.end(now, heapq.heappop(running)[1])
        else:
            script.until(now)
        for attempt in script.attempts[len(runs) :]:
            command, started = json.loads(attempt.body), (script.now - START) / SECOND
            served = [waiting[command["key"]["site"]].popleft() for _ in range(command["count"])]
            took = run_time(len(served)) if callable(run_time) else run_time
            heapq.heappush(running, (started + took, len(runs)))
            runs.append(Run(served, started, started + took, command["cost"]["service"]))
    return runs


def time_to_done(runs):
    return fmean(run.ended - arrival for run in runs for arrival in run.arrivals)


def against_idle(arrivals, run_time, lines=""):
    """The number of runs and the mean time to done, each as a ratio to whenever idle."""
    ours, idle = simulate(arrivals, run_time, lines), simulate(arrivals, run_time, WHENEVER_IDLE)
    return len(ours) / len(idle), time_to_done(ours) / time_to_done(idle)


def first_guess(setup):
    return f'cost = {{model = "fixed", setup = "{setup}", learn = true}}\n'


def poisson(count, rate, seed=0):
    draw = random.Random(seed)
    return list(accumulate(draw.expovariate(rate) for _ in range(count)))


def periodic(count, gap):
    return [gap * number for number in range(count)]


def bursts(count, seed=None, apart=120):
    """Bursts of 6 within 1.5 s: evenly spaced, or at random if there is a seed."""
    draw, found = random.Random(seed), []
    for start in periodic(count, apart):
        offsets = periodic(6, 0.3) if seed is None else [draw.uniform(0, 1.5) for _ in range(6)]
        found += sorted(start + offset for offset in offsets)
    return found


def from_the_fourth_burst(arrivals):
    """The runs for each burst, and the longest time from a run's last request to its start."""
    runs = [run for run in simulate(arrivals, 20) if run.arrivals[0] >= arrivals[18]]
    return len(runs) / (len(arrivals) / 6 - 3), max(it.started - it.arrivals[-1] for it in runs)


def longest_steady_wait(gap, run_time):
    """In runs, without the microsecond by which a command follows its deadline."""
    return (max(run.wait for run in simulate(periodic(300, gap), run_time)) - 2 * TICK) / run_time


def mostly_per_request(arrivals, guess):
    """The time to done against whenever idle, if a run takes 20 ms plus 200 ms a request."""
    return against_idle(arrivals, lambda count: 0.02 + 0.2 * count, first_guess(guess))[1]


def costs_with_no_ops(seed, runs=200):
    """The costs in use from the 50th run on, if runs take 10 ms or 60 s at random."""
    draw = random.Random(seed)
    found = simulate(periodic(runs, 600), lambda count: draw.choice([0.01, 60]))
    return [run.cost for run in found[50:]]


class Report:
    """A table of figures beside their limits."""

    def __init__(self):
        self.missed = False

    def start(self, title):
        print(f"\n| {title} | measured | must be at most | aim |\n| --- | ---: | ---: | ---: |")

    def row(self, name, figure, must=None, aim=None):
        def verdict(limit):
            if limit is None:
                return ""
            return f"{limit:g}, {'met' if figure <= limit else 'MISSED'}"

        self.missed |= must is not None and figure > must
        print(f"| {name} | {figure:.3f} | {verdict(must)} | {verdict(aim)} |", flush=True)


def scenarios(report):
    report.start("scenario")
    lone = simulate(periodic(40, 300), 20)
    report.row("single changes: the longest wait, s", max(run.wait for run in lone), 0.001)

    found = [from_the_fourth_burst(bursts(20, seed)) for seed in (None, *range(10))]
    report.row("bursts: runs for each, from the fourth", max(it[0] for it in found), 1)
    report.row("bursts: the latest start after the end, s", max(it[1] for it in found), aim=2)

    waits = [longest_steady_wait(gap, 5) for gap in (0.1, 1, 4)]
    report.row("steady changes: the longest wait, in runs", max(waits), 4)
    runs, done = against_idle(periodic(300, 4), 5)
    report.row("a change every 4 s, 5 s run: runs ÷ whenever idle", runs)
    report.row("the same: time to done ÷ whenever idle", done)

    shapes = poisson(600, 2), poisson(600, 4), periodic(600, 0.5), bursts(100, 0, apart=5)
    ratios = [mostly_per_request(it, guess) for it in shapes for guess in ("1ms", "1s", "1h")]
    report.row("time mostly per request: time to done ÷ whenever idle, worst", max(ratios), 2.5)

    costs = [cost for seed in range(5) for cost in costs_with_no_ops(seed)]
    report.row("half no-ops: the mean run time ÷ the lowest estimate", 30 / min(costs), 1.5)
    report.row("half no-ops: the highest estimate ÷ the mean run time", max(costs) / 30, 1.5)


def workloads(report, title, traces, *, judged):
    """Each trace at each scale. The limits are for real traces."""
    print(f"\n| {title} ÷ whenever idle | runs | time to done | over the first 30 |")
    print("| --- | ---: | ---: | ---: |")
    rows = []
    for name, times in traces:
        gap = median(later - earlier for earlier, later in pairwise(times))
        for scale in SCALES:
            early = against_idle(times[:FIRST_ARRIVALS], scale * gap)[1]
            rows.append((*against_idle(times[:ARRIVALS], scale * gap), early))
            print(f"| {name}, {scale:g} |", *(f"{it:.2f} |" for it in rows[-1]), flush=True)
    runs, done, early = zip(*rows, strict=True)
    report.start(f"{len(rows)} {title}s")
    for name, figure, limits in (
        ("runs, geometric mean", geometric_mean(runs), (0.62, 0.5)),
        ("time to done, geometric mean", geometric_mean(done), (1.45, 1.3)),
        ("time to done, worst", max(done), (2.5,)),
        ("over the first 30 arrivals, geometric mean", geometric_mean(early), (1.3, 1.1)),
        ("over the first 30 arrivals, worst", max(early), ()),
    ):
        report.row(name, figure, *(limits if judged else ()))


def real_traces(files):
    """The distinct arrival times of each trace."""
    for name, path in sorted(files.items()):
        with path.open(newline="") as file:
            yield name, sorted({float(row[0]) for row in islice(csv.reader(file), 1, None)})


def generated_traces():
    for name, arrivals in traffic.TRAFFIC.items():
        yield name, [now for now, _ in arrivals(random.Random(name))]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, help="the folder of traces")
    parser.add_argument("--only", choices=["scenarios", "workloads", "generated"])
    arguments = parser.parse_args()
    only, report = arguments.only, Report()
    files = traffic.find(arguments.folder, "*.csv", "traces") if arguments.folder else {}
    if not files and (arguments.folder or only == "workloads"):
        parser.error("the workloads need a folder with traces named NAME.csv")
    if only in (None, "scenarios"):
        scenarios(report)
    if files and only in (None, "workloads"):
        workloads(report, "real workload", real_traces(files), judged=True)
    if only in (None, "generated"):
        workloads(report, "generated workload", generated_traces(), judged=False)
    return 1 if report.missed else 0


if __name__ == "__main__":
    sys.exit(main())
