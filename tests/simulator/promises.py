"""The properties that must hold under any faults, as a consumer would see them."""

import json
from collections import defaultdict

from tarry.core.durations import SECOND
from tests.simulator.disk import SLOWEST_COMMIT
from tests.support.engine import microseconds

MAX_WAIT = 2 * SECOND
_SLACK = 5 * SLOWEST_COMMIT  # a commit tried again, one under way, the batch's own, and reads


class Promises:
    def __init__(self):
        self.requests = {}  # the stream of each, by id
        self.in_order = True  # until the broker refuses a command
        self.working_since = 0  # by the daemon's clock: its start, or its last failed commit
        self._sealed = {}
        self._due = {}  # by the daemon's clock
        self._command_ids = defaultdict(set)  # by request
        self._latest = {}  # due time, by topic
        self._arrived = set()
        self._for_handlers = set()
        self._excused = set()

    def sealed(self, payload, now, skew):
        """A command's times are the wall clock's, which is `skew` ahead of the daemon's `now`."""
        command = json.loads(payload)
        self._sealed.setdefault(command["id"], payload)
        due = microseconds(command["due_at"]) - skew
        self._due.setdefault(command["id"], due)
        for request in command["requests"]:
            stamp = microseconds(request["received_at"]) - skew
            assert stamp <= due <= stamp + MAX_WAIT, "a command is due past max_wait"
            latest = max(stamp + MAX_WAIT, self.working_since) + _SLACK
            assert now <= latest, "a request waited past max_wait while the daemon was up"

    def queued(self, command):
        """A handler's command may be held past `max_wait`, but only if it says so."""
        self._sealed.setdefault(command.id, command.payload)
        self._due.setdefault(command.id, command.served)
        if command.stream in ("run", "reported"):
            self._for_handlers.add(command.id)
        held = round(json.loads(command.payload)["cost"]["held"] * SECOND)
        assert command.served - held <= command.opened + MAX_WAIT, "a deadline is past max_wait"

    def published(self, topic, payload):
        message = json.loads(payload)
        if topic.endswith("/reply"):
            if message["op"] == "cancel" and message["status"] == "ok":
                self._excused.add(message["transaction"])
        elif topic.endswith("/rejected"):
            assert message["payload"]["bad"], "a good request was rejected"
            self._excused.add(message["payload"]["id"])
        else:
            self._command(topic, message, payload)

    def has_arrived(self, request):
        return bool(self._command_ids[request])

    def at_the_end(self, finished, kept):
        """`kept` has the bytes of the failed commands of streams that the config has lost."""
        for payload in kept:
            command = json.loads(payload)
            for request in command["requests"]:
                self._command_ids[request["payload"]["id"]].add(command["id"])
        assert self._for_handlers == finished, "a command was never done"
        for request, stream in self.requests.items():
            commands = self._command_ids[request]
            if request in self._excused:
                assert not commands, f"request {request} was cancelled or rejected, yet served"
            else:
                assert commands, f"request {request} was acknowledged and never served"
            repeats = stream in ("plain", "limited")  # One has no ids, and a rename forgets them.
            assert repeats or len(commands) <= 1, f"request {request} is in two commands"

    def _command(self, topic, command, payload):
        assert command["id"] in self._sealed, "a command was published before its commit"
        assert payload == self._sealed[command["id"]], "a command sent again has other bytes"
        listed = [request["payload"]["id"] for request in command["requests"]]
        assert command["count"] == len(listed)
        assert command["stream"] == "plain" or len(listed) == len({*listed})
        for request in listed:
            self._command_ids[request].add(command["id"])
        if command["id"] not in self._arrived:
            self._arrived.add(command["id"])
            due = self._due[command["id"]]
            overtaken = due < self._latest.get(topic, 0)
            renamed = "/limited/" in topic  # A failed command that is retried goes last.
            assert renamed or not (self.in_order and overtaken), (
                "a key's commands came out of order"
            )
            self._latest[topic] = due
