"""Why a batch waits, in plain words, for the log, `tarry status` and the live page.

No sentence here contains a key or a payload.
"""

import json
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple, cast

from tarry.config.settings import Stream
from tarry.core.batch import Cause, Reason
from tarry.core.durations import SECOND
from tarry.core.key_state import KeyState
from tarry.core.policies.timers import Debounce, Immediate, Window
from tarry.engine.inbound.router import Key
from tarry.engine.stream_state import StreamState
from tarry.monitor.totals import Recent, StreamTotals
from tarry.text import approximately

TINY_COST = SECOND // 2  # A learned cost below this allows waits of two seconds at most.
HINT_BATCHES = 4  # The hint needs this many batches in a row that had a tiny cost.

BRAKE_CAUSE = "attempts are failing for several keys, so the destination may be down"

_CAUSES: dict[Cause, str] = {
    "eager": "nothing shows yet that waiting would help",
    "no_gain": "waiting would not pay off with this traffic",
    "burst": "requests here usually come in bursts",
    "cap": "a batch waits at most four times the cost of one request",
    "guard": "that keeps the total cost within twice the best possible",
    "max_wait": "max_wait allows no longer",
}
# The reasons that end a batch's wait before its deadline.
_EARLY: dict[Reason, str] = {
    "free": "the request costs nothing",
    "urgent": "a request was urgent",
    "flush": "it was flushed",
    "reload": "a reload changed the stream",
    "max_requests": "the batch reached max_requests",
    "max_bytes": "the batch reached max_bytes or the memory limit",
    "max_locations": "the batch reached max_locations",
    "max_keys": "the stream reached max_keys",
    "footprint": "the batch covered too many locations to keep open",
}
_OBSTACLES = {
    "brake": "the stream is slowed down until an attempt succeeds",
    "starting": "its command is only now starting",
    "sending": "the broker has not yet acknowledged the previous command for this key",
    "busy": "the previous run for this key is not done yet",
    "retrying": "the previous command for this key is being retried",
    "paused": "Tarry is stopping, or is not subscribed to the done topic yet",
    "concurrency": "as many commands are running as concurrency allows",
    "rate": "the stream has used up its rate for now",
    "cooldown": "this key's cooldown has not ended",
}


class Hint(NamedTuple):
    """A problem with a stream's config, and the lines that would fix it."""

    text: str
    lines: list[str]


def explain_open(state: StreamState, batch: KeyState, now: int) -> str:
    """Say why an open batch is waiting, is held, or is due at once."""
    obstacle = obstacle_of(state, batch, now)
    if obstacle:
        return f"held, because {_OBSTACLES[obstacle]}"
    because = _because(state.stream, batch.cause, batch.reason, batch.cover.cost)
    if batch.deadline <= now:
        return f"not waiting, because {because}"
    left = approximately(batch.deadline - now)
    if now - batch.opened >= SECOND // 2:
        return f"waiting {left} more, because {because}"
    return f"waiting {left}, because {because}"


def explain_served(stream: Stream, batch: Recent) -> str:
    """Say why a batch waited as long as it did."""
    waited = batch.served - batch.opened - batch.held
    because = _because(stream, batch.cause, batch.reason, batch.service_cost)
    if batch.held and batch.reason != "busy":  # A size limit sealed it while it was held.
        return f"was sealed after {approximately(waited + batch.held)}, because {because}"
    if batch.held and not waited:
        return _held(stream, batch)
    if not waited:
        return f"did not wait, because {because}"
    if batch.reason in _EARLY or batch.cause in ("eager", "no_gain", "hastened"):
        text = f"stopped waiting after {approximately(waited)}, because {because}"
    else:
        text = f"waited {approximately(waited)}, because {because}"
    if batch.held:
        return f"{text}; then it {_held(stream, batch)}"
    return text


def obstacle_of(state: StreamState, batch: KeyState, now: int) -> str | None:
    """The reason why a due batch cannot start, or None if the batch is not held."""
    if not batch.held:
        return None
    key = cast(Key, batch.key)
    limit = state.queue.gate.obstacle(now, key)
    if limit != "handler":
        return limit
    if key in state.queue.retrying:
        return "retrying"
    if key not in state.queue.in_flight:
        return "paused"
    return "busy" if state.stream.start_limits.handler else "sending"


def explain_brake(states: Sequence[StreamState], now: int) -> str | None:
    """Say why a stream is slowed down, or return None if the brake is off in all its `states`."""
    for state in states:
        since = state.queue.gate.brake.since
        if since is not None:
            return (
                f"Slowed down for the last {approximately(max(now - since, SECOND))}, "
                f"because {BRAKE_CAUSE}. The latest failure: {state.queue.last_cause}. "
                "One success restores full speed."
            )
    return None


def is_braked(states: Sequence[StreamState]) -> bool:
    return any(state.queue.gate.brake.since is not None for state in states)


def cost_hint(stream: Stream, totals: StreamTotals) -> Hint | None:
    """A hint for a stream whose learned cost is so small that nothing is being batched."""
    if not stream.learn or isinstance(stream.policy, Immediate | Window | Debounce):
        return None
    latest = list(islice(reversed(totals.recent.values()), HINT_BATCHES))
    if len(latest) < HINT_BATCHES or not totals.deliveries["done"]:
        return None
    if any(it.service_cost >= TINY_COST or it.requests > 1 for it in latest):
        return None
    text = (
        f"Nothing is being batched, because the learned cost of a run is only "
        f"{approximately(latest[0].service_cost)}. If the real work goes on after the handler "
        "answers, or you want fewer runs, write what a run is worth in seconds of waiting. "
        "Tarry can then wait for the end of a burst."
    )
    lines = ['cost = "30s"' if stream.model_name == "fixed" else "cost.learn = false"]
    if "max_wait" not in json.loads(stream.definition):  # A written cost requires it.
        lines.append('max_wait = "5m"')
    return Hint(text, lines)


def _held(stream: Stream, batch: Recent) -> str:
    """A served batch does not record what held it, so name each limit that could have."""
    time = approximately(batch.held)
    if batch.was_overdue:
        return f"was held {time}, which includes time when Tarry was not running"
    limits = stream.start_limits
    possible = {"a busy handler": limits.handler, "rate": limits.rate, "cooldown": limits.cooldown}
    names = " or ".join(name for name, is_set in possible.items() if is_set)
    return f"was held {time} by {names or 'an earlier command'}"


def _because(stream: Stream, cause: Cause, reason: Reason, cost: int) -> str:
    if reason in _EARLY:
        return _EARLY[reason]
    match cause:
        case "cheaper":
            return f"a run costs {approximately(cost)} and more requests could share it"
        case "timer" if isinstance(stream.policy, Immediate | Window | Debounce):
            return f'the stream has policy = "{stream.policy}"'
        case "timer":
            return "the stream's policy was a timer when the batch opened"
        case "hastened":
            return "it was flushed, or a request was urgent or free"
    return _CAUSES[cause]
