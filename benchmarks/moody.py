"""Handlers for the soak that are slow, fail, hang, and answer twice or late."""

import json
import random
import threading
import time
from collections import Counter
from queue import SimpleQueue

from tests.support.bulk import pour

TIMEOUT = 0.5  # seconds, in the streams' config
MOODS = {"prompt": 85, "slow": 5, "temporary": 2, "failed": 2, "hung": 2, "late": 2, "twice": 2}


class MoodyHandlers:
    """An HTTP handler and an MQTT consumer, and what they have been asked to do.

    A key is busy from when its command arrives until the handler has given a final answer.
    """

    def __init__(self, audit):
        self.moods = Counter()
        self.overlaps = 0
        self.down = False  # While this is true, the server answers every post with a 503.
        self.bad_sites = {f"bad{number}" for number in range(8)}  # These always get a 500.
        self.recovered_sites = set()
        self.unfinished = set()  # the ids of commands that have not succeeded
        self._audit, self._draw, self._lock = audit, random.Random(1), threading.Lock()
        self._busy, self._answered = {}, set()
        self._reports = SimpleQueue()

    def post(self, call):
        site = call.json["key"]["site"]
        if self.down or site in self.bad_sites:
            return 503 if self.down else 500
        if site.startswith("bad"):
            self.recovered_sites.add(site)
            return 200
        command, mood = self._take(call.body)
        time.sleep({"slow": TIMEOUT / 2, "late": 2 * TIMEOUT, "hung": 6 * TIMEOUT}.get(mood, 0))
        if mood in ("temporary", "hung"):
            return 503
        self._answer(command, mood)
        return 400 if mood == "failed" else 200

    def consume(self, _topic, payload):
        command, mood = self._take(payload)

        def report():
            self._answer(command, mood)
            text = json.dumps({"command": command["id"], "ok": mood != "failed"})
            self._reports.put((f"done/{command['key']['site']}", text.encode()))

        delays = {"slow": [TIMEOUT / 2], "late": [2 * TIMEOUT], "twice": [0, TIMEOUT]}
        for delay in [] if mood in ("temporary", "hung") else delays.get(mood, [0]):
            threading.Timer(delay, report).start()

    def send_reports(self, port):
        """Until `close`."""
        pour(port, iter(self._reports.get, None), group=1)

    def close(self):
        self._reports.put(None)

    def _take(self, payload):
        command = json.loads(payload)
        key, command_id = _key(command), command["id"]
        with self._lock:
            self._audit(None, payload)
            if command_id in self._answered:  # the answer was lost, or this is `failed --retry`
                return command, "prompt"
            self.overlaps += self._busy.get(key, command_id) != command_id
            self._busy[key] = command_id
            self.unfinished.add(command_id)
            [mood] = self._draw.choices([*MOODS], MOODS.values())
            self.moods[mood] += 1
        return command, mood

    def _answer(self, command, mood):
        with self._lock:
            self._answered.add(command["id"])
            if self._busy.get(_key(command)) == command["id"]:
                del self._busy[_key(command)]
            if mood != "failed":
                self.unfinished.discard(command["id"])


def _key(command):
    return command["stream"], command["key"]["site"]
