"""How far replay's expected cost of global-shift is from an integral with many more points.

python -m benchmarks.shift [TRACE CONFIG]
"""

import sys
from functools import cache
from pathlib import Path

from tarry.config.load import load
from tarry.core.policies.envelope import Envelope
from tarry.replay.simulate import shift
from tarry.replay.simulate.play import play
from tarry.replay.simulate.score import oldest_first, score
from tarry.traces.trace import Hints, read_trace

FINER = 10


def measure(trace):
    run = cache(lambda theta: score(play(trace, Envelope(theta)), oldest_first(trace)))
    points = shift.points_for(len(trace))
    usual, fine = (shift.expected(shift.trace_curve(run, n)).cost for n in (points, FINER * points))
    return f"{len(trace):,} | {points} | {usual / fine - 1:+.3%}"


def main(source="examples/cache-purge.csv", config="config/cache-purge.toml"):
    streams = load(Path(config)).streams
    print(f"| stream | requests | points | error against {FINER} times as many |")
    print("| --- | ---: | ---: | ---: |")
    for name in streams:
        with Path(source).open("rb") as file:
            trace = read_trace(file, source, streams, Hints(stream=name), lambda note: None)
        print(f"| {name} | {measure(trace)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
