"""Real engines with real totals and metrics. The test controls the time and the journal."""

import json
import tomllib
from random import Random
from types import SimpleNamespace

from prometheus_client import generate_latest

from tarry.config.load import read_settings
from tarry.engine.commands.outbox import Outbox
from tarry.engine.commands.state import Result
from tarry.engine.engine import Engine
from tarry.engine.recovery import Recovered
from tarry.monitor.metrics import registry
from tarry.monitor.totals import Totals

DONE = Result("done")


class Process:
    """What monitoring sees of one daemon. Nothing leaves its outboxes."""

    def __init__(self, config):
        self.settings = _settings(config)
        self.totals = Totals()
        self.healthy = self.connected = True
        self.problem = self.owners = None
        self.sessions, self.attempts = [], []
        self.work = self
        self.log = None  # an EffectLog, if a test wants one
        self._registry = registry(self)

    def shards(self):
        return self.owners

    def take(self, journal, now, shard=None):
        """Start a session on `journal`, a dict that outlives it."""
        recovered = Recovered(sorted(journal.items()))
        engine = Engine(self.settings, recovered, now, Random(now), shard)
        session = SimpleNamespace(
            engine=engine, outbox=Outbox(), journal=journal, started=now, clock_skew=0
        )
        session.now = lambda: self.time
        self.sessions.append(session)
        self.step(now)
        return session

    def receive(self, now, topic, payload, retained=False):
        for session in self.sessions:
            session.engine.receive(now, topic, json.dumps(payload).encode(), retained)
        self.step(now)

    def reload(self, config, now):
        self.settings = _settings(config)
        for session in self.sessions:
            session.engine.configure(self.settings.streams, now)
        self.step(now)

    def step(self, now):
        self.time = now
        for session in self.sessions:
            self._commit(session, now)
            while asked := session.engine.wanted:
                session.engine.supply(now, asked, {it: session.journal[it] for it in asked})
                self._commit(session, now)

    def end(self, now, result=DONE, took=None):
        """Have the handler end the oldest attempt that is running."""
        session, attempt, began = self.attempts.pop(0)
        took = now - began if took is None else took
        session.engine.deliveries.finished(attempt.number, result, took)
        session.engine.answer(now)
        self.step(now + 1)

    def _commit(self, session, now):
        session.engine.advance(now)
        effects = session.engine.drain()
        for number in effects.changes.drop:
            session.journal.pop(number, None)
        session.journal.update(effects.changes.put)
        session.outbox.add(effects.outgoing)
        self.attempts += [(session, attempt, now) for attempt in effects.attempts]
        states, commit_time = session.engine.states, 1_000 if effects.changes else None
        self.totals.count(effects, now, session.started, commit_time, states)
        if self.log:
            self.log.write(effects, states, now, session.started)

    def text(self):
        return generate_latest(self._registry).decode()

    def samples(self, stream=None):
        """By name, then any labels but `stream`, as in "tarry_batches_total deadline"."""
        return {
            " ".join([it.name, *(v for k, v in it.labels.items() if k != "stream")]): it.value
            for family in self._registry.collect()
            for it in family.samples
            if it.labels.get("stream") == stream
        }


def _settings(config):
    return read_settings(tomllib.loads(config), None, {})
