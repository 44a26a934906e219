"""Helpers for the benchmarks that measure a whole process."""

import re
import statistics
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.support.daemon import stream


class Run(NamedTuple):
    rate: float  # requests a second
    cpu: float  # µs a request
    memory: float  # MB, at its peak


class Usage(NamedTuple):
    cpu: float  # seconds
    written: int  # bytes, in whole pages as the disk gets them

    def __sub__(self, earlier):
        return Usage(self.cpu - earlier.cpu, self.written - earlier.written)


def tree(*lines, setup="2s", max_wait="30s"):
    """The stream that every benchmark runs."""
    levels = 'cost.levels = ["5ms", "2ms", "1ms"]'
    return stream("s", levels, *lines, setup=setup, max_wait=max_wait)


def cpu_seconds(pid):
    """From the process's own clock, since /proc counts in hundredths of a second."""
    return time.clock_gettime(~pid << 3 | 2)  # what clock_getcpuclockid(3) gives on Linux


def usage(pids):
    """What these processes and their children, living or not, have used so far."""
    cpu = written = 0
    for root in map(psutil.Process, pids):
        for process in (root, *root.children()):
            with suppress(psutil.NoSuchProcess, OSError):
                cpu += cpu_seconds(process.pid) + sum(process.cpu_times()[2:4])
                written += process.io_counters().write_bytes
    return Usage(cpu, written)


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
    if len(values) == 1:
        return f"{middle:,.{digits}f}"
    return f"{middle:,.{digits}f} ({low:,.{digits}f}–{high:,.{digits}f})"


def print_table(header, rows):
    for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def print_runs(title, columns, runs):
    """A row for each name's runs. `columns` has the digits for each figure of a run."""
    rows = [
        [name, *map(spread, zip(*each, strict=True), columns.values())]
        for name, each in runs.items()
    ]
    print_table([title, *columns], rows)
