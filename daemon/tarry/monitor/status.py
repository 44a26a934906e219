"""/api/status. It holds no payload and no secret."""

from importlib.metadata import version
from typing import Any

from tarry.config.settings import Stream
from tarry.core.durations import SECOND
from tarry.monitor.view import View, states_of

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
    return {
        "version": _VERSION,
        "ready": not work.problem,
        "problem": work.problem,
        "mqtt": {"url": settings.mqtt.url, "connected": work.connected},
        "outbox": sum(
            count
            for session in work.sessions
            for stream, count in session.outbox.commands.items()
            if stream
        ),
    }


def stream_status(view: View, stream: Stream) -> dict[str, Any]:
    states, totals = states_of(view, stream.name), view.totals.of(stream.name)
    return {
        "policy": str(stream.policy),
        "open_batches": sum(len(state.scheduler.open_keys) for state in states),
        "pending": sum(state.pending for state in states),
        "accepted": totals.outcomes["accepted"],
        "rejected": totals.outcomes["rejected"],
        "batches": totals.reasons.total(),
        "cost": (totals.service + totals.wait) / SECOND,
        "optimum": totals.optimum / SECOND,
        "unbatched": totals.unbatched / SECOND,
    }
