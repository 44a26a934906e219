"""`tarry replay --policy envelope` on long traces: the reading, the optimum and one policy.

python -m benchmarks.replay
"""

import json
import os
import random
import subprocess
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from subprocess import PIPE, STDOUT

SIZES = (100_000, 300_000, 1_000_000)
CONFIG = """
[streams.purge]
subscribe = "sites/{site}/changed/#"
publish = "sites/{site}/purge"
max_wait = "30s"
cost = { model = "tree", setup = "200ms", levels = ["100ms", "50ms", "20ms"] }
"""
PAGES = [f"s{a}/d{b}/p{c}" for a in range(10) for b in range(10) for c in range(10)]


def plain(now, site, page):
    return f"{now:.6f},{page}"


def recorded(now, site, page):
    stamp = datetime.fromtimestamp(1_800_000_000 + now, UTC)
    return f'{stamp:%Y-%m-%dT%H:%M:%S.%fZ},sites/{site}/changed/{page},"{{""rev"": {now:.0f}}}"'


SHAPES = {
    "seconds and a location": ("time,location", plain),
    "ISO times, topics under 10 keys": ("time,topic,payload", recorded),
}


def write(path, header, row, size):
    """Bursts and lulls, each burst at one site."""
    draw, now, site = random.Random(0), 0.0, 0
    with path.open("w") as file:
        print(header, file=file)
        for _ in range(size):
            if draw.random() < 0.1:
                now, site = now + draw.expovariate(1 / 3), draw.randrange(10)
            now += draw.expovariate(1 / 0.15)
            print(row(now, site, draw.choice(PAGES)), file=file)


def measure(trace, config):
    """The whole process: its answer, its CPU seconds and its peak megabytes."""
    command = ["-m", "tarry", "replay", trace, "-c", config, "--policy", "envelope", "--json"]
    with subprocess.Popen([sys.executable, *command], stdout=PIPE, stderr=STDOUT) as child:
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, printed
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1_024)
    return json.loads(printed.splitlines()[-1]), usage.ru_utime + usage.ru_stime, peak / 1e6


def main():
    print("A tree of depth 3 with 1,000 leaves. The whole process, start-up included.\n")
    print("| trace | rows | batches | CPU s | µs a row | ÷ the shortest | peak MB |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        trace, config = Path(folder, "trace.csv"), Path(folder, "tarry.toml")
        config.write_text(CONFIG)
        for name, (header, row) in SHAPES.items():
            first = None
            for size in SIZES:
                write(trace, header, row, size)
                answer, seconds, megabytes = measure(trace, config)
                assert answer["requests"] == size
                each = seconds / size * 1e6
                first = first or each
                print(
                    f"| {name} | {size:,} | {answer['policies'][0]['batches']:,} | {seconds:.1f} "
                    f"| {each:.1f} | {each / first:.2f} | {megabytes:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
