"""What the benchmarks of a whole process share."""

import re
import statistics
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.support.daemon import stream


class Run(NamedTuple):
    rate: float  # requests a second
    cpu: float  # µs a request
    memory: float  # MB, at its peak


def tree(*lines, setup="2s", max_wait="30s"):
    """The stream that every benchmark runs."""
    levels = 'cost.levels = ["5ms", "2ms", "1ms"]'
    return stream("s", levels, *lines, setup=setup, max_wait=max_wait)


def cpu_seconds(pid):
    times = psutil.Process(pid).cpu_times()
    return times.user + times.system


def peak_megabytes(pid):
    return (
        int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6
    )


def measured(pid, count, work):
    """Run `work`, which puts `count` requests through the process."""
    cpu, began = cpu_seconds(pid), time.time()
    work()
    elapsed = time.time() - began
    return Run(count / elapsed, (cpu_seconds(pid) - cpu) / count * 1e6, peak_megabytes(pid))


def percentile(values, share):
    return sorted(values)[min(int(len(values) * share), len(values) - 1)]


def spread(values, digits=0):
    """The median, then the lowest and the highest."""
    low, middle, high = min(values), statistics.median(values), max(values)
    return f"{middle:,.{digits}f} ({low:,.{digits}f}–{high:,.{digits}f})"


def print_table(header, rows):
    for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        print(f"| {' | '.join(row)} |")
    print(flush=True)
