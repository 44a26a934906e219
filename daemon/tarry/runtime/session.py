"""The scheduling loop that runs one engine, with its journal and its connections."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from random import SystemRandom
from typing import Self

import anyio
import structlog

from tarry.config.settings import Settings, Shard, Stream
from tarry.core.durations import SECOND
from tarry.delivery.dispatcher import Dispatcher
from tarry.delivery.mqtt import Output, Reports
from tarry.engine.effects import Effects
from tarry.engine.engine import Engine
from tarry.errors import JournalError
from tarry.monitor.totals import Totals
from tarry.mqtt import LinkError
from tarry.mqtt.embedded import MAX_PAYLOAD
from tarry.runtime.clock import TOLERANCE, Clock
from tarry.runtime.effect_log import EffectLog
from tarry.runtime.health import Heartbeat
from tarry.runtime.intake import Intake
from tarry.runtime.pipeline import Pipeline
from tarry.store import FencedError, Journal
from tarry.tasks import Wakeup, race

LONGEST_SLEEP = SECOND  # The loop reports to the heartbeat at least this often.
REMINDER = 60 * SECOND  # The time between log lines about a full outbox.
REST_SHARE = 30  # A pause in reading lasts at most 1/30 of the time since the last command.
COMMIT_RETRY = 0.5  # seconds
DRAIN_TIME = 1.5  # seconds that a stop waits for the outbox and the handlers
GOODBYE_TIME = 0.5


class Session:
    """One running engine. A standalone daemon has one session; a worker has one for each shard."""

    def __init__(
        self, settings: Settings, engine: Engine, journal: Journal, clock: Clock, totals: Totals
    ) -> None:
        self.engine = engine
        self.clock = clock
        self.now = clock.now
        shard, mqtt = engine.shard, settings.mqtt
        log = structlog.get_logger(**({"shard": str(shard)} if shard else {}))
        client_id = shard.client_id(mqtt.client_id) if shard else mqtt.client_id
        self._log = log
        self._totals = totals
        self._wall_time = journal.wall_time
        self._wakeup = Wakeup()
        self._intake = Intake(mqtt, client_id, engine, self.now, self._wakeup.set, log)
        self._pipeline = Pipeline(
            engine, journal, self._intake, self.now, settings.state.commit_delay
        )
        self.outbox = self._pipeline.outbox
        self._output = Output(
            mqtt,
            f"{client_id}-out",
            engine,
            self.outbox,
            self.now,
            self._wakeup.set,
            totals,
            log,
            announce=shard is None,
            subscribed=self._intake.subscribed,
        )
        self._reports = Reports(mqtt, f"{client_id}-done", engine, self.now, self._wakeup.set, log)
        self._dispatcher = Dispatcher(engine, self.outbox, self.now, self._wakeup.set)
        self._lock_folder = settings.state.dir / "programs"
        self._started = self._last_sent = self.now()
        self._stopping = False
        self._journal_problem: str | None = None
        self._effect_log = EffectLog(log, totals)
        self._next_reminder = 0
        if settings.broker:
            engine.limit_packets(MAX_PAYLOAD)

    @classmethod
    async def recover(
        cls, settings: Settings, journal: Journal, totals: Totals, shard: Shard | None = None
    ) -> Self:
        recovered = await journal.load()
        clock = Clock(await journal.wall_time(), recovered.last_stamp, recovered.skew)
        pending = recovered.requests
        waiting = len(recovered.outbox) + len(recovered.commands)
        engine = Engine(settings, recovered, clock.now(), SystemRandom(), shard, clock.skew)
        session = cls(settings, engine, journal, clock, totals)
        session._log.info("recovered", pending=pending, outbox=waiting)
        if clock.stepped < -TOLERANCE:
            session._note_step("the wall clock is behind the journal's last commit", clock.stepped)
        return session

    @property
    def clock_skew(self) -> int:
        return self.clock.stepped

    @property
    def connected(self) -> bool:
        return bool(self._intake.connection and self._output.connection)

    @property
    def problem(self) -> str | None:
        """Why the session is not ready, or None."""
        if self._stopping:
            return "stopping"
        full = "the outbox is full" if self._pipeline.full else None
        faults = self._output.fault, full or self._intake.fault, self._reports.fault
        return self._journal_problem or "; ".join(dict.fromkeys(filter(None, faults))) or None

    def reload(self, streams: Mapping[str, Stream]) -> None:
        self._pipeline.reload(streams)
        self._wakeup.set()

    def stop(self) -> None:
        """Make `run` return soon. Open batches stay in the journal, with their deadlines."""
        self._stopping = True
        self.engine.stop()
        self._pipeline.stop_delaying()
        self._intake.hold_back(True)
        self._wakeup.set()

    async def run(self, heartbeat: Heartbeat) -> None:
        """Serve until `stop` is called. Raises FencedError if the journal has a new owner."""

        async def schedule() -> None:
            # Only the loop is watched. Ending the programs afterwards can take `stop_timeout`.
            with heartbeat.watching() as beat:
                while not self._stopping:
                    beat()
                    await self._step()
                    await self._sleep()
                    await self._intake.gather()
                await self._finish()

        links = self._intake.run, self._output.run, self._reports.run
        await self._dispatcher.serve(self._lock_folder, partial(race, schedule, *links))

    async def _step(self) -> None:
        try:
            if step := await self.clock.update_skew(self._wall_time):
                self.engine.set_skew(self.clock.skew)
                self._note_step("the wall clock has stepped", step)
            effects = await self._pipeline.step()
        except FencedError:
            raise
        except JournalError as error:
            self._totals.journal_failures += 1
            if self._journal_problem != str(error):
                self._log.error("not acknowledging until the journal works", cause=str(error))
            self._journal_problem = str(error)
            self._intake.hold_back(True)
            self._output.send()
            await anyio.sleep(COMMIT_RETRY)
            self._wakeup.set()
            return
        if effects.outgoing or effects.attempts:
            self._last_sent = self.now()
        self._dispatcher.send(effects)
        self._output.send()
        self._intake.update_filters()
        self._reports.update_filters()
        self._intake.hold_back(self._stopping or self._pipeline.full)
        self._report(effects)

    def _report(self, effects: Effects) -> None:
        now, states = self.now(), self.engine.states
        self._totals.count(effects, now, self._started, self._pipeline.commit_time, states)
        self._effect_log.write(effects, states, now, self._started)
        if self._journal_problem:
            self._log.info("the journal works again")
            self._journal_problem = None
            self._wakeup.set()  # That step only repeated the commit, and did not read the inbox.
        if self._pipeline.full and self.now() >= self._next_reminder:
            self._next_reminder = self.now() + REMINDER
            self._log.warning("the outbox is full; requests wait with the broker")

    def _note_step(self, event: str, step: int) -> None:
        self._log.warning(f"{event}; running deadlines hold", seconds=round(step / SECOND, 3))

    async def _sleep(self) -> None:
        """Sleep until there is work.

        Waking up costs more than handling a request. So under steady traffic we stop reading for a
        few milliseconds, and then handle several messages together. That delays their timestamps,
        so we do it only while commands are far apart.
        """
        quiet, sleep = self.now() - self._last_sent, self._time_to_sleep()
        if rest := self._intake.rest_time(min(quiet // REST_SHARE, sleep // 2)):
            with self._intake.resting():
                if await self._wakeup.wait(rest / SECOND):
                    return
            sleep = self._time_to_sleep()
        await self._wakeup.wait(sleep / SECOND)

    def _time_to_sleep(self) -> int:
        now, deadline = self.now(), self.engine.next_deadline()
        wake = now if self.engine.wanted else now + LONGEST_SLEEP
        if deadline is not None:
            wake = min(wake, deadline + 1)  # A request that arrives at the deadline still joins.
        if (commit := self._pipeline.next_commit()) is not None:
            wake = min(wake, commit)
        if not self._output.problem and (retry := self.outbox.next_retry()):
            wake = min(wake, retry)
        return max(wake - now, 0)

    async def _finish(self) -> None:
        """Journal what has been read, and give commands in flight a moment to finish."""
        self.engine.save_memories()
        given = anyio.current_time() + DRAIN_TIME
        while True:
            await self._step()
            left = given - anyio.current_time()
            published = self.outbox.idle or self._output.problem
            ended = self._dispatcher.idle and not self.engine.deliveries.has_answers
            if (published and ended) or left <= 0:
                break
            await self._wakeup.wait(left)
        with anyio.move_on_after(GOODBYE_TIME), suppress(LinkError):
            await self._output.say_goodbye()
