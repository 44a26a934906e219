"""How fast `tarry send --lines` sends, and how much CPU time and memory it takes.

Each time is for the whole command, including its start. A daemon reads the lines meanwhile.
`mosquitto_pub -l` sends the same lines at QoS 1 for comparison.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import print_runs
from tests.support.brokers import Mosquitto
from tests.support.daemon import TARRY, Daemon, stream
from tests.support.programs import require

TARGET = 5_000  # lines a second
CONFIG = stream("s", 'payloads = "text"', setup="100ms")
COLUMNS = {"lines a second": 0, "seconds": 2, "CPU seconds": 2, "peak MB": 0}


def measure(command, daemon, file, count):
    before = daemon.metric("tarry_requests_total", outcome="accepted")
    peak = 0
    with file.open() as stdin:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdin=stdin, env=os.environ | daemon.env)
        while True:  # The peak that wait4 reports would include this process's own memory.
            found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak = int(found[1]) if found else peak
            ended, status, usage = os.wait4(process.pid, os.WNOHANG)
            if ended:
                break
            time.sleep(0.01)
        took = time.perf_counter() - began
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0
    daemon.accepted(before + count)
    return count / took, took, usage.ru_utime + usage.ru_stime, peak / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=50_000)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    count, runs = arguments.lines, {}
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(folder) as broker,
        Daemon(folder, CONFIG, broker) as outside,
        Daemon(folder, CONFIG) as embedded,
    ):
        one, many = Path(folder, "one"), Path(folder, "many")
        one.write_text("photos/2026/IMG_0.jpg\n")
        many.write_text("".join(f"photos/2026/IMG_{number}.jpg\n" for number in range(count)))
        send = [*TARRY, "send", "-c", embedded.file, "--lines", "in/s/eu"]
        publish = [require("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(broker.port)]
        cases = {
            "one line": (send, embedded, one, 1),
            "embedded broker": (send, embedded, many, count),
            "Mosquitto": (send, outside, many, count),
            "mosquitto_pub -l": (
                [*publish, "-q", "1", "-l", "-t", "in/s/eu"],
                outside,
                many,
                count,
            ),
        }
        for _ in range(arguments.rounds):
            for name, case in cases.items():
                runs.setdefault(name, []).append(measure(*case))
    print_runs(f"{count:,} lines", COLUMNS, runs)
    slowest = min(run[0] for name in ("embedded broker", "Mosquitto") for run in runs[name])
    print(f"The slowest run sent {slowest:,.0f} lines a second. The target is {TARGET:,}.")
    return 0 if slowest >= TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
