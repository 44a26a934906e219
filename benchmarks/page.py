"""CPU time for one answer to the live page, as keys and footprints grow.

.venv/bin/python -m benchmarks.page
"""

import time
import timeit

from tests.support.daemon import stream
from tests.support.watched import Watched

CONFIG = stream("s", 'keep = "none"', "max_requests = 100000", "max_bytes = 16000000", setup="1h")
CASES = {
    "1,000 keys": [f"in/s/{n}/a" for n in range(1_000)],
    "100,000 keys": [f"in/s/{n}/a" for n in range(100_000)],
    "6 keys of 500 nodes": [f"in/s/{n % 6}/{n}" for n in range(3_000)],
    "1 key of 90,000 nodes": [f"in/s/eu/{n}" for n in range(90_000)],
}


def measure(topics):
    watched = Watched(CONFIG)
    watched.send(*topics)
    assert watched.live()["streams"][0]["pending"] == len(topics)
    rounds = timeit.repeat(watched.body, timer=time.process_time, number=50, repeat=5)
    return min(rounds) / 50, len(watched.body())


def main():
    results = {name: measure(topics) for name, topics in CASES.items()}
    first, _ = next(iter(results.values()))
    for name, (seconds, size) in results.items():
        print(f"{name:<22} {seconds * 1e3:5.2f} ms  {seconds / first:5.1f}×  {size:7,} bytes")


if __name__ == "__main__":
    main()
