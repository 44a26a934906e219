"""The answer to /api/status. It contains no payload and no secret."""

from collections.abc import Sequence
from importlib.metadata import version
from operator import itemgetter
from typing import Any

from tarry.config.settings import Stream
from tarry.core.durations import SECOND
from tarry.engine.stream_state import StreamState
from tarry.monitor.explain import cost_hint, explain_brake, explain_open, explain_served
from tarry.monitor.totals import DELIVERIES, StreamTotals
from tarry.monitor.view import View, backlog_of, clock_skew, now_of, states_of, stream_names

_VERSION = version("tarry")


def status(view: View) -> dict[str, Any]:
    streams = view.settings.streams
    return {
        **health(view),
        "shards": view.work.shards(),
        "streams": {name: stream_status(view, stream) for name, stream in streams.items()},
    }


def health(view: View) -> dict[str, Any]:
    work, settings = view.work, view.settings
    backlogs = [backlog_of(view, name) for name in stream_names(view)]
    return {
        "version": _VERSION,
        "ready": not view.problem,
        "problem": view.problem,
        "mqtt": {"url": settings.mqtt.url, "connected": work.connected},
        "reload_failed": view.totals.reload_failed,
        "clock_skew": clock_skew(view),
        "outbox": sum(it.outbox for it in backlogs),
        "failed": sum(it.failed for it in backlogs),
    }


def stream_status(view: View, stream: Stream) -> dict[str, Any]:
    states = states_of(view, stream.name)
    totals = view.totals.of(stream.name)
    hint = cost_hint(stream, totals)
    backlog = backlog_of(view, stream.name)
    return {
        "policy": str(stream.policy),
        "open_batches": sum(len(state.scheduler.open_keys) for state in states),
        "pending": sum(state.pending for state in states),
        "accepted": totals.outcomes["accepted"],
        "rejected": totals.outcomes["rejected"],
        "filtered": totals.outcomes["filtered"],
        "duplicate": totals.outcomes["duplicate"],
        "batches": totals.reasons.total(),
        "handler": stream.start_limits.handler,
        **backlog._asdict(),
        "deliveries": {outcome: totals.deliveries[outcome] for outcome in DELIVERIES},
        "cost": (totals.service + totals.wait) / SECOND,
        "optimum": totals.optimum / SECOND,
        "unbatched": totals.unbatched / SECOND,
        "costs": _costs(states),
        "runs_saved": totals.runs_saved,
        "time_to_done": mean_time_to_done([totals]),
        "why": _why(view, stream, states, totals),
        "hint": hint._asdict() if hint else None,
        "brake": explain_brake(states, now_of(view)),
        "retry_cause": totals.retry_cause if backlog.retrying else None,
    }


def mean_time_to_done(streams: Sequence[StreamTotals]) -> float | None:
    """The mean seconds from request to done, or None before any request is done."""
    requests = sum(it.requests_done for it in streams)
    return sum(it.time_to_done for it in streams) / requests / SECOND if requests else None


def _why(
    view: View, stream: Stream, states: Sequence[StreamState], totals: StreamTotals
) -> str | None:
    """Explain the oldest open batch or, if none is open, the last one that was served."""
    oldest = [
        (state, next(iter(state.scheduler.open_keys.values())))
        for state in states
        if state.scheduler.open_keys
    ]
    if oldest:
        state, batch = min(oldest, key=lambda pair: pair[1].opened)
        return explain_open(state, batch, now_of(view))
    if totals.recent:
        return explain_served(stream, next(reversed(totals.recent.values())))
    return None


def _costs(states: Sequence[StreamState]) -> dict[str, Any] | None:
    """The `cost` keys in use and as measured. A worker reports its busiest shard."""
    summaries = filter(None, (state.learning.summary() for state in states))
    return max(summaries, key=itemgetter("commands"), default=None)
