"""How fast `adaptive` takes a flood of requests, as a share of the rate of `envelope`.

    .venv/bin/python -m benchmarks.flood [--requests N] [--daemon]

The real engine is fed directly and its CPU time is measured. A daemon also spends time on the
broker and the journal, under either policy, so its ratios are closer to 1. The exit status is 1 if
a ratio is below the target. With --daemon, a real daemon is flooded through Mosquitto instead, and
the CPU time of its process is measured.
"""

import argparse
import random
import sys
import time
from functools import partial
from itertools import accumulate

from benchmarks import load
from benchmarks.contenders import SETTLE, daemon_on, mosquitto
from benchmarks.measure import measured
from benchmarks.scale import journalled
from tarry.core.durations import SECOND
from tests.support.engine import Script

TARGET, ROUNDS, DAEMON_PAIRS = 0.8, 3, 9
COMMIT_EVERY = 500  # requests
MEAN_GAP = 33 / SECOND  # About 30,000 requests a second.
RUN_TIME = 0.5  # seconds

HEAD = '[streams.s]\nsubscribe = "in/s/{key}/#"\nmax_wait = "5s"\nmax_requests = 1000\n'
TREE = 'cost = {model = "tree", setup = "1s", levels = ["500ms", "250ms", "100ms"]}\n'
RUN = f'run = ["sleep", "{RUN_TIME}"]\n'
STREAMS = {
    "publish, fixed": 'publish = "out"\ncost = "1s"\n',
    "publish, tree": 'publish = "out"\n' + TREE,
    "run, tree": RUN + TREE,
    "run, learned": RUN,
}


def cpu_times(config, messages):
    """Yields the CPU time for each commit's requests."""
    script, starts, ended = Script(config), [], 0
    for first in range(0, len(messages), COMMIT_EVERY):
        group = messages[first : first + COMMIT_EVERY]
        now = group[-1][0]
        started = time.process_time()
        script.send_together(*group)
        while ended < len(starts) and starts[ended] + RUN_TIME <= now:
            script.end(now, ended)
            ended += 1
        starts += [now] * (len(script.attempts) - len(starts))
        yield time.process_time() - started


def microseconds(lines, messages):
    """For a request under each policy. They take turns, and each commit counts at its best."""
    configs = [f'{HEAD}{lines}policy = "{it}"' for it in ("envelope", "adaptive")]
    rounds = [
        list(zip(*(cpu_times(config, messages) for config in configs), strict=True))
        for _ in range(ROUNDS)
    ]
    return [
        sum(min(it[policy] for it in commit) for commit in zip(*rounds, strict=True))
        * SECOND
        / len(messages)
        for policy in (0, 1)
    ]


def daemon_microseconds(lines, messages):
    """The same for a real daemon. The machine's speed drifts, so the policies run in pairs.

    The result is the pair with the median ratio.
    """
    packets = load.encode([message[1:] for message in messages])

    def once(policy):
        config = f'{HEAD}{lines}policy = "{policy}"'
        with mosquitto() as broker, daemon_on(broker, config) as (daemon, pids):
            time.sleep(SETTLE)
            return measured(pids[0], len(packets), partial(journalled, daemon, packets))[1]

    pairs = [(once("envelope"), once("adaptive")) for _ in range(DAEMON_PAIRS)]
    pairs.sort(key=lambda pair: pair[0] / pair[1])
    return pairs[len(pairs) // 2]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--requests", type=int, default=100_000)
    parser.add_argument("--daemon", action="store_true")
    arguments = parser.parse_args()
    measure = daemon_microseconds if arguments.daemon else microseconds
    count, draw, ratios = arguments.requests, random.Random(0), []
    print("| stream | keys | `envelope`, µs | `adaptive`, µs | rate ÷ `envelope`'s |")
    print("| --- | ---: | ---: | ---: | ---: |")
    # With thousands of keys, a daemon that falls behind sends a command for each request.
    for keys in (1, 100) if arguments.daemon else (1, 100, 5_000):
        times = accumulate(2e-6 + draw.expovariate(1 / MEAN_GAP) for _ in range(count))
        messages = [(at, *it) for at, it in zip(times, load.requests(count, keys), strict=True)]
        for name, lines in STREAMS.items():
            envelope, adaptive = measure(lines, messages)
            ratios.append(envelope / adaptive)
            figures = f"{envelope:.1f} | {adaptive:.1f} | {ratios[-1]:.2f}"
            print(f"| {name} | {keys:,} | {figures} |", flush=True)
    return 0 if min(ratios) >= TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
