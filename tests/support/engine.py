"""The engine on a clock that the test sets, with a dict for a journal."""

import json
import tomllib
from collections import Counter
from datetime import datetime
from random import Random

from tarry.config.load import read_settings
from tarry.config.stream.destination import Publish
from tarry.core.durations import SECOND
from tarry.engine.commands.state import Result
from tarry.engine.engine import Engine
from tarry.engine.records import Outgoing, decode
from tarry.engine.recovery import Recovered

START = 1_797_843_600 * SECOND  # 2026-12-21T09:00:00Z
CONTROL = "tarry/tarry/control"


def settings(config, file=None):
    return read_settings(tomllib.loads(config), file, {"TARRY_MQTT_URL": "mqtt://127.0.0.1:1"})


def apply(changes, rows):
    for number in changes.drop:
        del rows[number]
    rows.update(changes.put)


def encoded(payload):
    return payload if isinstance(payload, bytes) else json.dumps(payload).encode()


class Script:
    """Times are seconds after START. Each call is one commit, and the broker takes all at once.

    `.sent` has every message published so far, and `.commands` those that are commands, as JSON.
    What goes through a gate is in `.attempts` instead, and a program or a post runs until `end`.
    To have the broker do something else, set `.broker` to a function of the topic that returns
    "accepted", "unheard", "refused", or None for a link that is down.
    """

    def __init__(self, config, file=None, rows=(), at=0):
        self.rows = dict(rows)
        self.sent = []
        self.outcomes = Counter()
        self.attempts, self.deliveries, self.warnings = [], [], []
        self.withdrawn = []
        self.broker = lambda _topic: "accepted"
        self._started = {}
        self._file = file
        self._random = Random(0)
        self.restart(at, config)

    @property
    def commands(self):
        return [json.loads(message.payload) for message in self.sent if message.stream]

    @property
    def attempted(self):
        return [json.loads(it.body) for it in self.attempts]

    def served(self):
        """Each command so far, as (seconds at which it was due, reason, count)."""
        return [(seconds(it["due_at"]), it["reason"], it["count"]) for it in self.commands]

    def notices(self, name):
        return [json.loads(it.payload) for it in self.sent if it.topic == f"tarry/tarry/{name}"]

    def records(self, kind):
        return [it for row in self.rows.items() if isinstance(it := decode(*row), kind)]

    def send(self, at, topic, payload=b"", retained=False):
        self.engine.receive(self._stamp(at), topic, encoded(payload), retained)
        return self._commit()

    def send_together(self, *messages):
        """Several (at, topic, payload) in one commit."""
        for at, topic, payload in messages:
            self.engine.receive(self._stamp(at), topic, encoded(payload))
        return self._commit()

    def order(self, at, **order):
        """Send an order, and give the reply."""
        return self.send(at, CONTROL, order).notices("reply")[-1]

    def until(self, at):
        self._stamp(at)
        return self._commit()

    def end(self, at, index, outcome="done", retry_after=0, **result):
        """End one of `.attempts`."""
        number, result = self.attempts[index].number, Result(outcome, **result)
        took = self._stamp(at) - self._started[number]
        self.engine.deliveries.finished(
            number, result._replace(retry_after=retry_after * SECOND), took
        )
        return self._commit().until(at + 1e-6)

    def hear(self, at, topic, payload):
        self.engine.deliveries.hear(self._stamp(at), topic, payload)
        return self._commit().until(at + 1e-6)

    def finish(self):
        return self.until(10**6)

    def reload(self, at, config):
        self._config = config
        self.engine.configure(settings(config, self._file).streams, self._stamp(at))
        return self._commit()

    def restart(self, at, config=None):
        self._config = config or self._config
        recovered = Recovered(sorted(self.rows.items()))
        config = settings(self._config, self._file)
        self.engine = Engine(config, recovered, self._stamp(at), self._random)
        return self._commit()

    def _stamp(self, at):
        self.now = START + round(at * SECOND)
        return self.now

    def _commit(self):
        engine, again = self.engine, True
        while again:
            if wanted := engine.wanted:
                engine.supply(self.now, wanted, self.rows)
            engine.answer(self.now)
            engine.advance(self.now)
            effects = engine.drain()
            apply(effects.changes, self.rows)
            self._take(effects)
            again = effects.outgoing or effects.attempts or engine.wanted or engine.is_rendering
        return self

    def _take(self, effects):
        for (_, outcome), count in effects.outcomes.items():
            self.outcomes[outcome] += count
        self.deliveries += effects.deliveries
        self.warnings += [text for _, text in effects.warnings]
        for number, message in effects.outgoing:
            self.sent.append(message)
            self._publish(number, message)
        for attempt in effects.attempts:
            self.attempts.append(attempt)
            self._started[attempt.number] = self.now
            if isinstance(attempt.stream.destination, Publish):
                topic = attempt.stream.destination.topic.fill(attempt.key)
                self._publish(attempt.number, Outgoing(attempt.stream.name, (), topic, b""))
        self.withdrawn += effects.withdrawn

    def _publish(self, number, message):
        answer = self.broker(message.topic) if message.stream else "accepted"
        deliveries = self.engine.deliveries
        if answer:
            deliveries.written(number)
        if answer == "refused":
            deliveries.refused(number, message, "not authorized")
        elif answer:
            deliveries.accepted(number, heard=answer == "accepted")


def seconds(timestamp):
    return (microseconds(timestamp) - START) / SECOND


def microseconds(timestamp):
    whole = datetime.fromisoformat(timestamp).replace(microsecond=0).timestamp()
    return int(whole) * SECOND + int(timestamp[-7:-1])


def ids(command):
    return [request["id"] for request in command["requests"]]
