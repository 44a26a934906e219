"""A million requests through kills, outages, refusals, renames and unreliable handlers.

    python -m benchmarks.soak [--requests N] [--kills N]

The streams mix `done`, `rate` and `cooldown`, and eight keys fail from start to end. The verdict
rests on what the destinations saw. The soak fails if a request is lost or is in two command ids, if
a repeated command has other bytes, if a key has two commands in flight, if a healthy key waits too
long, or if memory or the journal grows.

Growth can be judged only in a steady state, because Tarry keeps ids for longer after each outage.
So the faults end after five of the run's nine parts, and the rest of the traffic has a fixed rate.
The daemon forgets the old ids in the sixth part, and is then restarted with a compacted journal,
so that space which it needed during the faults cannot hide a leak. The ninth part is compared with
the seventh. Tarry keeps failed commands, so they are retried in each part. The live optimum
remembers each new location, so every location recurs within a part.
"""

import argparse
import json
import random
import signal
import sqlite3
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import psutil

from benchmarks.measure import print_table, tree
from benchmarks.moody import TIMEOUT, MoodyHandlers
from tests.support.brokers import Mosquitto
from tests.support.bulk import Drain, pour
from tests.support.daemon import Daemon
from tests.support.programs import wait_for
from tests.support.proxy import Proxy
from tests.support.web import WebServer

PLAIN = tree('fields.id = "id"', 'dedupe_window = "20s"', setup="200ms", max_wait="500ms")
HANDLED = f"""
fields.id = "id"
dedupe_window = "20s"
max_wait = "500ms"
timeout = "{TIMEOUT}s"
"""
STREAMS = ("s", "s", "limited", "web", "device")  # In the shares that they get of the traffic.
# After a restart, Mosquitto applies no `topic` rule to an anonymous session until its client is
# back, and drops its messages meanwhile. A `pattern` rule applies at once.
EVERYTHING = "pattern readwrite #\n"
# A `deny` rule would forbid reading too, and Mosquitto would then drop the commands that it had
# accepted but not yet delivered. So these rules only leave out the right to write two prefixes.
REFUSING = "pattern read #\n" + "".join(
    f"pattern readwrite {prefix}/#\n" for prefix in ("in", "out/s", "done", "tarry")
)
HEALTHY_WAIT = 30  # Seconds. A key that has had several temporary failures backs off that long.
PARTS, FAULTY_PARTS = 9, 5
STEADY_RATE = 2_000  # Requests a second, after the faults.
SHORTEST_PART = 45  # Seconds. Ids are kept for two windows after an outage, before they level off.
GROUP = 100  # Requests that are sent together.
STALL = 120  # seconds with no request served, after which the rest count as lost
NOISE = 2.0  # MB. SQLite's log and spare pages, and the allocator's, vary by less than this.


def limited(name, subscribe):
    return f"""
[streams.{name}]
subscribe = "{subscribe}/{{site}}/#"
publish = "out/limited/{{site}}"
cost = "50ms"
max_wait = "500ms"
fields.id = "id"
dedupe_window = "20s"
rate = "200/1s"
cooldown = "100ms"
"""


def config(url, limited_name="limited"):
    return f"""{PLAIN}
{limited(limited_name, "in/limited")}
[streams.web]
subscribe = "in/web/{{site}}/#"
post = "{url}/"
rate = "500/1s"
{HANDLED}
[streams.device]
subscribe = "in/device/{{site}}/#"
publish = "do/{{site}}"
done = "done/{{site}}"
cooldown = "20ms"
{HANDLED}"""


class Audit:
    """What the consumers have seen."""

    def __init__(self):
        self.command_of = {}  # by request
        self.digests = {}  # by command id
        self.twice = self.altered = self.repeats = 0
        self.sent_at = {}  # When each of a sample of requests was sent.
        self.waits = []  # How long those took to reach their destination.

    def __call__(self, _topic, payload):
        command = json.loads(payload)
        if command["id"] in self.digests:
            self.repeats += 1
            self.altered += self.digests[command["id"]] != hash(payload)
            return
        self.digests[command["id"]] = hash(payload)
        for request in command["requests"]:
            # A renamed stream has forgotten its ids, so it may take a redelivered request again.
            can_repeat = request["topic"].startswith("in/limited/")
            self.twice += request["id"] in self.command_of and not can_repeat
            if request["id"] in self.sent_at:
                self.waits.append(time.monotonic() - self.sent_at.pop(request["id"]))
            self.command_of[request["id"]] = command["id"]


class Soak:
    def __init__(self, stack, requests, kills):
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        self.audit, self.done = Audit(), Counter()
        self.peaks = [[0.0, 0.0] for _ in range(PARTS)]  # MB of memory and of journal
        self._requests, self._draw, self._over = requests, random.Random(0), False
        self._broker = stack.enter_context(Mosquitto(folder, acl=EVERYTHING))
        self._proxy = stack.enter_context(Proxy(self._broker.port))
        self.handlers = handlers = MoodyHandlers(self.audit)
        web, port = stack.enter_context(WebServer(handlers.post)), self._broker.port
        self._url, self._names = web.url, ["limited", "renamed"]
        self._daemon = stack.enter_context(Daemon(folder, config(web.url), self._proxy))
        stack.enter_context(Drain(port, "out/#", self.audit))
        stack.enter_context(Drain(port, "do/#", handlers.consume, client_id="device"))
        threading.Thread(target=handlers.send_reports, args=[port], daemon=True).start()
        stack.callback(handlers.close)
        plan = [self.kill, self.cut_link] * kills
        rarer = self.restart_broker, self.retry_failed, self.refuse, self.stop_server, self.rename
        plan += rarer * max(1, kills // 5)
        self._steady_from = requests * FAULTY_PARTS // PARTS
        moments = [(self._draw.uniform(0, self._steady_from), fault) for fault in plan]
        for part in range(FAULTY_PARTS + 1, PARTS):
            moments.append((requests * part // PARTS, self.retry_failed))
        moments.append((requests * (FAULTY_PARTS + 1) // PARTS, self.final_restart))
        self._faults = sorted(moments, key=lambda moment: -moment[0])

    def run(self):
        bad_sites = self.handlers.bad_sites
        pour(
            self._broker.port,
            ((f"in/web/{it}/a", b'{"id":"%b"}' % it.encode()) for it in bad_sites),
        )
        with ThreadPoolExecutor() as pool:
            devices = pool.submit(pour, self._broker.port, self._traffic(), group=GROUP)
            try:
                self._watch()
            finally:
                self._over = True
        devices.result()
        self.handlers.bad_sites = set()
        self._daemon.reload(self._daemon.file.read_text())  # This ends their backoff.
        wait_for(self._settled, STALL)
        self.never_recovered = len(bad_sites - self.handlers.recovered_sites)

    def kill(self):
        self._daemon.kill()
        self._daemon.start(ready=False)

    def final_restart(self):
        self._daemon.stop()
        with closing(sqlite3.connect(self._daemon.state / "journal.db")) as journal:
            journal.execute("VACUUM")
        self._daemon.start()

    def cut_link(self):
        """The stall first makes sure that the cut takes some bytes with it."""
        client = self._draw.choice(["tarry", "tarry-out", "tarry-done", None])
        self._proxy.stall(client, only=self._draw.choice(["up", "down"]))
        time.sleep(self._draw.uniform(0, 0.6))
        self._proxy.cut(client)
        self._proxy.resume()

    def restart_broker(self):
        self._broker.restart()

    def refuse(self):
        """The broker refuses the commands of two streams for a moment."""
        for rules in (REFUSING, EVERYTHING):
            (self._broker.folder / "acl").write_text(rules)
            self._broker.process.send_signal(signal.SIGHUP)
            time.sleep(0.5)

    def stop_server(self):
        self.handlers.down = True
        time.sleep(1)
        self.handlers.down = False

    def rename(self):
        """The old name then comes back without traffic, so that its commands can be retried."""
        self._names.reverse()
        new, old = self._names
        self._daemon.reload(config(self._url, new))
        time.sleep(0.3)
        self._daemon.reload(config(self._url, new) + limited(old, "idle"))
        self.retry_failed()

    def retry_failed(self):
        self._daemon.cli("failed", "--retry", "all")

    def _settled(self):
        status = self._daemon.status()
        if status["failed"]:
            self.retry_failed()
        streams = status["streams"].values()
        return not any(it["outbox"] or it["in_flight"] or it["failed"] for it in streams)

    def _traffic(self):
        ahead = max(200, self._requests // 100)
        due = 0.0
        for n in range(self._requests):
            if n >= self._steady_from and n % GROUP == 0:
                time.sleep(max(0, due - time.monotonic()))
                due = time.monotonic() + GROUP / STEADY_RATE
            while n > self._progress() + ahead and not self._over:
                time.sleep(0.01)
            if self._over:
                return
            topic = f"in/{STREAMS[n // 50 % 5]}/k{n % 50}/a{n % 7}/b{n % 11}/c{n % 3}"
            if n % 97 == 0 and n > self._requests * 0.8:
                self.audit.sent_at[n] = time.monotonic()
            yield topic, b'{"id":%d}' % n

    def _progress(self):
        """The requests served, but no further than the next fault, so that it meets traffic."""
        next_moment = [moment for moment, _ in self._faults[-1:]]
        return min([len(self.audit.command_of), *next_moment])

    def _watch(self):
        served, since = 0, time.monotonic()
        while (served < self._requests or self._faults) and time.monotonic() < since + STALL:
            if len(self.audit.command_of) > served:
                served, since = len(self.audit.command_of), time.monotonic()
            if self._faults and served >= self._faults[-1][0]:
                self._daemon.until("/readyz")
                time.sleep(self._draw.uniform(0, 0.2))
                (fault := self._faults.pop()[1])()
                self.done[fault.__name__.replace("_", " ")] += 1
            self._measure(self.peaks[min(served * PARTS // self._requests, PARTS - 1)])
            time.sleep(0.02)

    def _measure(self, peaks):
        with suppress(FileNotFoundError):
            memory = psutil.Process(self._daemon.process.pid).memory_info().rss
            journal = sum(it.stat().st_size for it in self._daemon.state.glob("journal.db*"))
            peaks[:] = max(peaks[0], memory / 1e6), max(peaks[1], journal / 1e6)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--requests", type=int, default=1_000_000)
    parser.add_argument("--kills", type=int, default=50)
    options = parser.parse_args(arguments)
    with ExitStack() as stack:
        soak = Soak(stack, options.requests, options.kills)
        soak.run()

    audit, peaks = soak.audit, soak.peaks
    rows = [(f"{n + 1}/{PARTS}", f"{it[0]:.1f}", f"{it[1]:.1f}") for n, it in enumerate(peaks)]
    print_table(("part of the run", "peak memory, MB", "peak journal, MB"), rows)
    print(f"faults: {', '.join(f'{count} × {name}' for name, count in soak.done.items())}")
    print(f"commands: {len(audit.digests):,}, and {audit.repeats:,} sent again")
    print(f"moods: {', '.join(f'{n} × {mood}' for mood, n in soak.handlers.moods.items())}")
    waits = sorted(audit.waits)
    median, worst = waits[len(waits) // 2], waits[-1]
    print(f"wait beside the failing keys: median {median:.1f} s, worst {worst:.1f} s")
    failures = {
        "healthy requests that waited too long": sum(it > HEALTHY_WAIT for it in waits),
        "failing keys that were not served in the end": soak.never_recovered,
        "requests lost": options.requests - len(audit.command_of),
        "requests in two command ids": audit.twice,
        "commands sent again with other bytes": audit.altered,
        "commands never done": len(soak.handlers.unfinished),
        "commands sent while their key had one in flight": soak.handlers.overlaps,
    }
    for name, count in failures.items():
        print(f"{name}: {count:,}")
    if options.requests / PARTS / STEADY_RATE < SHORTEST_PART:
        print("growth: not judged, because the run is too short to reach a steady state")
        return int(any(failures.values()))
    memory, journal = (peaks[-1][at] - peaks[FAULTY_PARTS + 1][at] for at in (0, 1))
    print(f"growth in the steady state: memory {memory:+.1f} MB, journal {journal:+.1f} MB")
    return int(any(failures.values()) or max(memory, journal) > NOISE)


if __name__ == "__main__":
    raise SystemExit(main())
