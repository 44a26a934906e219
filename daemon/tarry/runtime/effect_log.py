"""The log lines for what the engine did."""

from logging import DEBUG

from structlog.typing import FilteringBoundLogger

from tarry.core.durations import SECOND
from tarry.engine.effects import Delivery, Effects, Served
from tarry.logs import Throttle


class EffectLog:
    """One session's writer of those lines. Each kind is throttled apart, so none hides another."""

    def __init__(self, log: FilteringBoundLogger) -> None:
        self._log = log
        self._verbose = log.is_enabled_for(DEBUG)
        self._rejections = Throttle(log.warning)
        self._warnings = Throttle(log.warning, per_second=1)
        self._retries = Throttle(log.warning)
        self._failures = Throttle(log.error, per_second=100)

    def write(self, effects: Effects) -> None:
        for it in effects.rejected:
            self._rejections("rejected", stream=it.stream, topic=it.topic, reason=it.text)
        for stream, text in effects.warnings:
            self._warnings(text, stream=stream)
        for delivery in effects.deliveries:  # first, since an end lets the next command go
            self._delivery(delivery)
        for served in effects.served if self._verbose else ():
            self._command(served)

    def _command(self, served: Served) -> None:
        batch = served.batch
        if served.command_id:
            self._log.debug(
                "command",
                stream=served.stream,
                id=served.command_id,
                key=batch.key,
                reason=batch.reason,
                requests=batch.count,
                waited=batch.wait / SECOND,
                held=batch.held / SECOND,
            )

    def _delivery(self, it: Delivery) -> None:
        facts: dict[str, object] = {"stream": it.stream, "id": it.command_id}
        details = {"attempts": it.attempts, "cause": it.cause, "output": it.output}
        facts |= {name: value for name, value in details.items() if value}
        if it.outcome == "done":
            took = {} if it.took is None else {"took": it.took / SECOND}
            self._log.debug("command done", **facts, **took)
        elif it.outcome == "retried":
            self._retries("command will be tried again", **facts, after=it.retry_in / SECOND)
        else:
            fate = "see `tarry failed`" if it.kept else "dropped"
            self._failures(f"command failed; {fate}", **facts)
