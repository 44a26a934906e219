"""The daemon process: starts its parts in order, handles signals, and stops cleanly."""

import gc
import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import anyio
import structlog

from tarry.config.load import load, load_again
from tarry.config.settings import Settings, Stream
from tarry.config.stream.destination import Run
from tarry.delivery.run import longest_stop_timeout, why_not
from tarry.errors import TarryError
from tarry.logs import configure_logs
from tarry.monitor.http import routes, serve_http
from tarry.monitor.totals import Totals, Trouble
from tarry.monitor.view import Work, now_of
from tarry.mqtt.embedded import embedded_broker
from tarry.runtime.clock import punctual_loop
from tarry.runtime.health import Heartbeat, extend_timeout, notify_reloading, notify_systemd
from tarry.runtime.session import Session
from tarry.store.sqlite import open_sqlite
from tarry.tasks import race

if TYPE_CHECKING:
    from tarry.runtime.webhook.endpoint import Endpoint

STOP_TIME = 15.0  # Seconds for everything in a stop except waiting for programs.

log = structlog.get_logger()


class Runner(Work, Protocol):
    """A standalone daemon, or one worker of several."""

    def reload(self, streams: Mapping[str, Stream]) -> None:
        """Switch to these streams. If they need a restart, raise TarryError and change nothing."""

    def stop(self) -> None: ...

    async def run(self) -> None: ...


class Daemon:
    """The running process."""

    work: Runner  # Available once `started` is set.

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.totals = Totals()
        self.started = anyio.Event()
        self._heartbeat = Heartbeat()
        self._webhook: Endpoint | None = None
        # A running program keeps its `stop_timeout` through a reload, so this never falls.
        self._stop_timeout = longest_stop_timeout(settings.streams.values())

    @property
    def healthy(self) -> bool:
        return self._heartbeat.healthy

    @property
    def problem(self) -> str | None:
        return self.work.problem or (self._webhook.problem if self._webhook else None)

    async def run(self) -> None:
        """Serve until SIGTERM, SIGINT or a call of `stop`."""
        # A long garbage collection would delay deadlines, and the engine makes no reference cycles.
        # So collect young objects in small groups, and old objects very rarely.
        gc.freeze()
        gc.set_threshold(5_000, 0, 20_000)
        async with AsyncExitStack() as stack:
            signals = stack.enter_context(
                anyio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
            )
            settings = self.settings
            work = self.work = await stack.enter_async_context(self._open())
            jobs: list[Callable[[], Awaitable[object]]] = [work.run]
            if settings.webhook:
                from tarry.runtime.webhook.endpoint import open_webhook  # aiohttp is slow to load

                webhook = await stack.enter_async_context(open_webhook(settings.webhook, self))
                self._webhook = webhook
                jobs.append(webhook.relay.run)
            if settings.http:
                await stack.enter_async_context(serve_http(settings.http, routes(self)))
            log.info(
                "started",
                broker=settings.mqtt.url + (" (embedded)" if settings.broker else ""),
                page=f"http://{settings.http.local}/" if settings.http else None,
                **({"webhook": f"http://{settings.webhook.listen}/"} if settings.webhook else {}),
                streams={name: it.subscribe.text for name, it in settings.streams.items()},
            )
            self._warn_of_programs()
            notify_systemd("READY=1")
            self.started.set()
            await race(*jobs, partial(self._handle_signals, signals, work))
        log.info("stopped")

    def stop(self) -> None:
        """Begin a clean stop. Running programs get their full `stop_timeout`."""
        notify_systemd("STOPPING=1")
        if self._stop_timeout:
            extend_timeout(STOP_TIME + self._stop_timeout)
        self.work.stop()

    def _open(self) -> AbstractAsyncContextManager[Runner]:
        if url := self.settings.state.url:
            from tarry.runtime.cluster.worker import open_worker  # psycopg is slow to load

            return open_worker(self.settings, url, self.totals, self._heartbeat)
        return open_standalone(self.settings, self.totals, self._heartbeat)

    async def _handle_signals(self, signals: AsyncIterator[signal.Signals], work: Runner) -> None:
        async for received in signals:
            if received == signal.SIGHUP:
                notify_reloading()
                self._reload(work)
                notify_systemd("READY=1")
            else:
                self.stop()

    def _reload(self, work: Runner) -> None:
        old = self.settings
        try:
            new = load_again(old)
            work.reload(new.streams)
        except TarryError as error:
            self.totals.reload_failed = True
            log.error("reload failed; nothing has changed", cause=str(error))
            return
        self.totals.reload_failed = False
        self.settings = replace(old, streams=new.streams)
        self._stop_timeout = max(self._stop_timeout, longest_stop_timeout(new.streams.values()))
        if self._webhook:
            self._webhook.reload(new)
        log.info("reloaded", streams=list(new.streams))
        self._warn_of_programs()
        for section in ("mqtt", "broker", "http", "state"):
            if getattr(new, section) != getattr(old, section):
                log.warning("this section changes only with a restart", section=section)
        if (new.webhook and new.webhook.listen) != (old.webhook and old.webhook.listen):
            log.warning("the webhook's address changes only with a restart")

    def _warn_of_programs(self) -> None:
        """Warn of programs that cannot be run. They may yet be installed, so it is no error."""
        for name, stream in self.settings.streams.items():
            run = stream.destination
            if not isinstance(run, Run):
                continue
            cause = why_not(run.arguments[0], run.folder, os.environ)
            if cause:
                log.warning("the program cannot be run", stream=name, cause=cause)
                self.totals.of(name).add_trouble(Trouble(now_of(self), "warning", cause))


def serve(file: Path | None, log_level: int) -> None:
    """Load the config and run the daemon until it stops."""
    settings = load(file)
    configure_logs(log_level)

    async def main() -> None:
        await Daemon(settings).run()

    anyio.run(main, backend_options={"loop_factory": punctual_loop})


class Standalone:
    """A daemon that runs alone, with one session."""

    def __init__(self, session: Session, heartbeat: Heartbeat) -> None:
        self._session = session
        self._heartbeat = heartbeat
        self.sessions: Sequence[Session] = [session]

    @property
    def connected(self) -> bool:
        return self._session.connected

    @property
    def problem(self) -> str | None:
        return self._session.problem

    def shards(self) -> list[dict[str, Any]] | None:
        return None

    def reload(self, streams: Mapping[str, Stream]) -> None:
        self._session.reload(streams)

    def stop(self) -> None:
        self._session.stop()

    async def run(self) -> None:
        await self._session.run(self._heartbeat)


@asynccontextmanager
async def open_standalone(
    settings: Settings, totals: Totals, heartbeat: Heartbeat
) -> AsyncIterator[Standalone]:
    async with AsyncExitStack() as stack:
        journal = stack.enter_context(open_sqlite(settings.state.dir))
        session = await Session.recover(settings, journal, totals)
        if settings.broker:
            own = settings.mqtt.client_id, f"{settings.mqtt.client_id}-done"
            broker = embedded_broker(settings.broker, settings.state.dir / "broker", own)
            await stack.enter_async_context(broker)
        yield Standalone(session, heartbeat)
