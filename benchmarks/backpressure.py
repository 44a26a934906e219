"""Peak memory under a flood, with publishing open or blocked.

    python -m benchmarks.backpressure [WORD...]     # only the cases whose names have a WORD

Each flood is sent whole, with deadlines an hour off. Once the daemon has stopped reading, it is
killed and started again; then publishing opens, a flush follows, and every request must arrive.
The target is 200 MB, or 400 MB where 100,000 keys are open.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from benchmarks.measure import peak_megabytes, print_table, tree
from tests.support.brokers import Mosquitto
from tests.support.bulk import Drain, pour
from tests.support.daemon import Daemon
from tests.support.programs import wait_for
from tests.support.proxy import Proxy

PATIENCE = 900  # seconds
ID = 'fields.id = "id"'


class Case(NamedTuple):
    count: int
    size: int  # of a payload
    topic: Callable[[int], str]
    lines: tuple[str, ...] = ()
    blocked: bool = True
    target: int = 200  # MB


def few(n):
    return f"k{n % 100}/a{n % 7}/b{n % 11}"


def novel(n):
    return f"k{n % 100}/a/b/c{n}"


CASES = {
    "small, open": Case(500_000, 100, few, blocked=False),
    "small, blocked": Case(600_000, 100, few),
    "small with ids, blocked": Case(600_000, 100, few, (ID,)),
    "a command each, blocked": Case(150_000, 100, few, ("max_requests = 1",)),
    "large, open": Case(600, 500_000, few, blocked=False),
    "large, blocked": Case(600, 500_000, few),
    "a new location each, open": Case(1_000_000, 100, novel, blocked=False),
    "a new location each, blocked": Case(500_000, 100, novel),
    "a new key each, blocked": Case(200_000, 100, lambda n: f"k{n}/a", target=400),
}


def run(case, stack):
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    broker = stack.enter_context(Mosquitto(folder, "persistence false"))
    proxy = stack.enter_context(Proxy(broker.port))
    daemon = stack.enter_context(
        Daemon(folder, tree(*case.lines, setup="1h", max_wait="1h"), proxy)
    )
    arrived = set()

    def consume(_topic, payload):
        arrived.update(request["payload"]["id"] for request in json.loads(payload)["requests"])

    def taken():
        time.sleep(0.5)
        status = daemon.status()
        count = status["streams"]["s"]["accepted"]
        return count if count == case.count or (case.blocked and "is full" in daemon.log) else 0

    stack.enter_context(Drain(broker.port, "out/#", consume))
    if case.blocked:
        proxy.refuse("tarry-out")
        proxy.cut("tarry-out")
    payload = b'{"id":%9d,"text":"' + b"x" * (case.size - 26) + b'"}'
    pour(broker.port, ((f"in/s/{case.topic(n)}", payload % n) for n in range(case.count)))
    wait_for(taken, PATIENCE)
    held, flooded = case.count - taken(), peak_megabytes(daemon.process.pid)

    daemon.kill()
    daemon.spawn()
    wait_for(lambda: daemon.get("/healthz")[0], PATIENCE)
    proxy.resume()
    pour(broker.port, [("tarry/tarry/control", b'{"op": "flush"}')])
    wait_for(lambda: len(arrived) == case.count, PATIENCE)
    return held, flooded, peak_megabytes(daemon.process.pid)


def main(words):
    rows, missed = [], []
    for name, case in CASES.items():
        if words and not any(word in name for word in words):
            continue
        with ExitStack() as stack:
            held, *peaks = run(case, stack)
        missed += [f"{name}: over {case.target} MB"] * (max(peaks) >= case.target)
        sent = f"{case.count:,} × {case.size:,} B"
        rows.append((name, sent, f"{held:,}", *(f"{peak:.0f}" for peak in peaks)))
        print(*rows[-1], sep="; ", file=sys.stderr)
    header = ("flood", "sent", "left with the broker", "peak MB", "peak MB, restart and flush")
    print_table(header, rows)
    print("Every request arrived.", *missed, sep="\n")
    return int(bool(missed))


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
