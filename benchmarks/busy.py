"""The adaptive policy behind one busy handler, knowing the costs and learning them.

    .venv/bin/python -m benchmarks.busy [FOLDER] [--only workloads|synthetic]

FOLDER is as for benchmarks.adaptive. Each service takes its cost, and `max_wait` is 3 or 30 times
the mean cost of a lone request. Costs are the same on any machine. The learning columns test the
learner alone, under the advice for written costs. benchmarks.learning has the daemon's own advice
for a stream that learns.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import NamedTuple

from benchmarks.adaptive import best_debounce, total
from benchmarks.traffic import TRAFFIC, altered, generated, workloads
from tarry import Adaptive, Envelope, Immediate
from tarry.core.costs.fit import dot
from tarry.core.costs.learn import Learner
from tarry.core.durations import SECOND
from tarry.core.gate import StartLimits
from tarry.errors import TarryError
from tarry.replay.simulate.play import GatedStream, best, play

MAX_WAITS = {"tight": 3, "loose": 30}


class Costs(NamedTuple):
    """Of one trace, each over the optimum."""

    envelope: float
    idle: float
    debounce: float
    adaptive: float
    guessed_high: float
    guessed_low: float


# Each row of the summary: what it is, and its figure for one trace.
SUMMARY = {
    "`envelope` ÷ optimum": lambda it: it.envelope,
    "whenever idle ÷ optimum": lambda it: it.idle,
    "best debounce ÷ optimum": lambda it: it.debounce,
    "`adaptive` ÷ optimum": lambda it: it.adaptive,
    "`adaptive` ÷ best debounce": lambda it: it.adaptive / it.debounce,
    "`adaptive` ÷ whenever idle": lambda it: it.adaptive / it.idle,
    "learning from 10 times too high ÷ knowing": lambda it: it.guessed_high / it.adaptive,
    "learning from 10 times too low ÷ knowing": lambda it: it.guessed_low / it.adaptive,
}


class LearningStream(GatedStream):
    """A stream that batches by learned costs, while its handler takes the written ones."""

    def __init__(self, stream, error):
        guess = stream.cost.reweighted([round(weight * error) for weight in stream.cost.weights])
        super().__init__(replace(stream, cost=guess), Adaptive())
        self._truth, self._learner = stream.cost, Learner(guess, 1, {})

    def cost(self, trace):
        """What the trace really costs."""
        batches = []
        for now, request in zip(trace.times, trace.requests, strict=True):
            batches += self.advance(now - 1)
            model = self.scheduler.tuning_of(request.key).model
            self.add(now, request, model.footprint(request.footprint.location))
        batches += self.advance(math.inf)
        return sum(batch.wait + self._duration(batch) for batch in batches)

    def _duration(self, batch):
        named, counts = self._truth.counts(batch.service)
        return round(named + dot(self._truth.weights, counts))

    def _end(self, now, batch):
        super()._end(now, batch)
        self._learner.observe(self._learner.counts(batch), now - batch.served)
        if self._learner.model is not self.scheduler.model:
            self.scheduler.retune(self._learner.model, Adaptive(), self.stream.caps)


def handled(trace, max_wait):
    """The trace behind one handler, with a `max_wait` of so many lone requests' costs."""
    lone = fmean(request.footprint.cost for request in trace.requests)
    caps = replace(trace.stream.caps, max_wait=round(max_wait * lone))
    return altered(trace, caps=caps, start_limits=StartLimits(handler=True, concurrency=1), worth=1)


def compare(trace):
    costs = (
        total(play(trace, Envelope())),
        total(play(trace, Immediate())),
        best_debounce(trace),
        total(play(trace, Adaptive())),
        *(LearningStream(trace.stream, error).cost(trace) for error in (10, 1 / 10)),
    )
    optimum = total(best(trace))
    return Costs(*(cost / optimum for cost in costs))


def report(title, traces):
    """A line for each trace as it is done, and then the summary."""
    found = {setting: [] for setting in MAX_WAITS}
    print(f"\n{title}, cost ÷ optimum: {', '.join(Costs._fields)}\n")
    for name, trace in traces:
        for setting, max_wait in MAX_WAITS.items():
            costs = compare(handled(trace, max_wait))
            found[setting].append(costs)
            print(*(f"{each:.3f}" for each in costs), f" {name}, {setting}", flush=True)
    print(f"\n| {title}: geometric mean (worst) | tight `max_wait` | loose |")
    print("| --- | ---: | ---: |")
    for name, figure in SUMMARY.items():
        columns = ([*map(figure, rows)] for rows in found.values())
        print(f"| {name} |", *(f"{geometric_mean(it):.3f} ({max(it):.3f}) |" for it in columns))


def synthetic():
    for name in TRAFFIC:
        for cost, trace in generated(name):
            # A cheaper service leaves one handler idle, and a new key each second swamps it.
            if cost > SECOND and len(trace.rows_by_key) == 1:
                yield f"{name}, {type(trace.stream.cost).__name__}, {cost / SECOND:g}s", trace


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, help="of traces and their configs")
    parser.add_argument("--only", choices=["workloads", "synthetic"])
    folder, only = vars(parser.parse_args()).values()
    if only == "workloads" and not folder:
        parser.error("the workloads need a folder")
    if folder and only != "synthetic":
        try:
            report("real traffic", workloads(folder))
        except TarryError as error:
            parser.error(str(error))
    if only != "workloads":
        report("generated traffic", synthetic())


if __name__ == "__main__":
    main()
