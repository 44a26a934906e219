"""The CPU time of rendering a command, and the longest stretch in which nothing else can run.

python -m benchmarks.templates
"""

import json
import time
from contextlib import suppress

from tarry.config.load import read_settings
from tarry.core.values import BadValueError
from tarry.engine.commands.body import prepare

LINES = """{% for r in requests %}air,room={{ r.payload.room }} t={{ r.payload.t }} \
{{ r.received_at | timestamp('ns') }}
{% endfor %}"""
DIGEST = "{{ requests | map(attribute='payload.room') | unique | join(', ') }}"
LOOPS = "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}"
MACRO = "{% macro m(n) %}{{ m(n - 1) ~ m(n - 1) if n }}{% endmacro %}{{ m(50) }}"

# A name, the stream's keys, the number of requests, and the distance between bad ones.
CASES = [
    ("body", {"body": "requests[].payload"}, 10_000, None),
    ("digest", {"template": DIGEST}, 10_000, None),
    ("tojson", {"template": "{{ requests | tojson }}"}, 10_000, None),
    *(("lines", {"template": LINES}, count, None) for count in (1, 1_000, 10_000)),
    *(("lines, one bad", {"template": LINES}, count, count) for count in (1_000, 10_000)),
    *(("lines, half bad", {"template": LINES}, count, 2) for count in (1_000, 10_000)),
    *(("runaway loops", {"template": LOOPS}, count, None) for count in (1, 10_000)),
    *(("runaway macro", {"template": MACRO}, count, None) for count in (1, 10_000)),
]


def command(count: int, bad_every: int | None) -> bytes:
    def request(number: int) -> dict:
        is_bad = bad_every and number % bad_every == 0
        payload = {} if is_bad else {"room": "hall", "t": 21.5}
        return {"topic": "in/a", "received_at": "2026-01-01T00:00:00.000000Z", "payload": payload}

    requests = [request(number) for number in range(1, count + 1)]
    whole = {"id": "0" * 26, "service": {}, "count": count, "requests": requests}
    return json.dumps(whole, separators=(",", ":")).encode()


def main() -> None:
    print(f"{'case':<16}{'requests':>9}{'CPU ms':>10}{'longest stretch, ms':>21}")
    for name, keys, count, bad_every in CASES:
        table = {"subscribe": "in/#", "run": ["true"], **keys}
        stream = read_settings({"streams": {"s": table}}, None, {}).streams["s"]
        work = prepare(stream, {}, command(count, bad_every))
        start = last = time.process_time()
        longest = 0.0
        with suppress(BadValueError):
            for _ in work:
                now = time.process_time()
                longest = max(longest, now - last)
                last = now
        end = time.process_time()
        longest = max(longest, end - last)
        print(f"{name:<16}{count:>9}{(end - start) * 1e3:>10.1f}{longest * 1e3:>21.1f}")


if __name__ == "__main__":
    main()
