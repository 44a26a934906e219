"""A comparison as text and as JSON. The HTML report shares the tables' figures and notes."""

import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from tarry.core.durations import SECOND
from tarry.core.policies.envelope import GlobalShift
from tarry.core.policies.timers import Immediate
from tarry.replay.report.verdict import (
    brief,
    end_name,
    immediate_name,
    is_in_use,
    judge,
    mean_time,
    runs_saved,
    summary,
)
from tarry.replay.simulate.compare import Comparison, Result
from tarry.replay.simulate.play import Baseline
from tarry.replay.simulate.score import Score, Service, Waits
from tarry.text import printable
from tarry.traces.trace import Trace

_WIDTH = 80


def as_text(comparison: Comparison) -> Iterator[str]:
    """The lines to print. The config line comes last, so that it is easy to copy."""
    trace, verdict = comparison.trace, judge(comparison)
    for result in comparison.results:
        if result.score.schedule:
            yield f"Batches of {result.policy}, in seconds from the first request"
            yield from _schedule(trace, result.score.schedule)
            yield ""
    yield f"Stream {trace.stream.name}: {summary(comparison)}"
    yield from _paragraph(verdict.outcome)

    rows = [["policy", *time_columns(comparison.optimum, comparison), ""]]
    for it in comparison.results:
        figures = time_columns(it.score, comparison).values()
        rows.append([str(it.policy), *figures, remark(it, comparison)])
    yield ""
    yield from _aligned(rows)
    yield from _paragraph(time_notes(comparison))

    best = cost_columns(comparison.optimum, comparison)
    rows = [["policy", *best, ""], ["optimum", *best.values(), optimum_remark(comparison)]]
    for it in comparison.results:
        figures = cost_columns(it.score, comparison).values()
        rows.append([str(it.policy), *figures, remark(it, comparison)])
    yield ""
    yield from _aligned(rows)
    yield from _paragraph(cost_notes(comparison))

    if verdict.sentences:
        yield from _paragraph(verdict.sentences)
    if verdict.line:
        name = f'"{trace.stream.name}"' if _needs_quotes(trace.stream.name) else trace.stream.name
        yield from ["", f"The suggested setting for [streams.{name}]:", verdict.line]


def _paragraph(sentences: Sequence[str]) -> list[str]:
    return ["", *textwrap.wrap(" ".join(sentences), _WIDTH, break_on_hyphens=False)]


def as_json(comparison: Comparison, *, scheduled: bool) -> dict[str, Any]:
    trace = comparison.trace

    def policy(result: Result) -> dict[str, Any]:
        score = result.score
        found = {
            "policy": str(result.policy),
            "cost": _seconds(score.cost),
            "service": _seconds(score.service),
            "wait": _seconds(score.wait),
            "ratio": comparison.ratio(score),
            "batches": score.batches,
            "forced": score.forced,
            "request_wait": _spread(score.waits, score.mean_wait),
            "hindsight": result.hindsight,
        }
        if result.estimated:
            found["estimated"] = True
        if trace.stream.start_limits:
            found["held"] = _seconds(score.held)
            if isinstance(result.policy, Immediate):
                found["known_as"] = immediate_name(comparison)
        if trace.stream.start_limits.handler:
            found["request_done"] = _spread(Waits.of(score.done), score.mean_done)
            found["load"] = score.load
        if scheduled:
            found["schedule"] = score.schedule and list(map(batch, score.schedule))
        return found

    def batch(it: Service) -> dict[str, Any]:
        return {
            "opened": _seconds(it.opened),
            "served": _seconds(it.served),
            "service": _seconds(it.service),
            "count": it.count,
            **({"key": trace.named(it.key)} if it.key else {}),
        }

    return {
        "stream": trace.stream.name,
        "requests": len(trace),
        "optimum": _seconds(comparison.optimum.cost),
        **({"optimum_is_lower_bound": True} if trace.stream.start_limits else {}),
        "policies": list(map(policy, comparison.results)),
    }


def time_columns(score: Score, comparison: Comparison) -> dict[str, str]:
    """One row of the table of runs and times, by heading."""
    has_handler = comparison.trace.stream.start_limits.handler
    times = Waits.of(score.done) if has_handler else score.waits
    return {
        "runs": f"{score.batches:,.0f}",
        "saved": runs_saved(score, comparison)[1],
        f"to {end_name(comparison)}: mean": brief(mean_time(score, comparison)),
        **{name: brief(time) for name, time in times._asdict().items()},
    }


def cost_columns(score: Score, comparison: Comparison) -> dict[str, str]:
    """One row of the table of costs, by heading."""
    limits = comparison.trace.stream.start_limits
    found = {
        "cost": amount(score.cost, comparison),
        "ratio": f"{comparison.ratio(score):.3f}",
        "forced": f"{score.forced:,.0f}",
    }
    if limits:
        found["held"] = f"{score.held / (score.wait or 1):.0%}"
    if limits.handler:
        found["load"] = f"{score.load:.2f}"
    return found


def amount(cost: float, comparison: Comparison) -> str:
    """A cost in seconds, with as many decimals as the others in its column."""
    decimals = min(max(10 - len(str(int(comparison.optimum.cost))), 0), 6)
    return f"{cost / SECOND:,.{decimals}f}s"


def remark(result: Result, comparison: Comparison) -> str:
    remarks = {
        "in use": is_in_use(result, comparison),
        "estimated" if result.estimated else "expected": isinstance(result.policy, GlobalShift),
        immediate_name(comparison): isinstance(result.policy, Immediate),
        "best in hindsight": result.hindsight,
        "no caps": isinstance(result.policy, Baseline),
    }
    return ", ".join(text for text, holds in remarks.items() if holds)


def optimum_remark(comparison: Comparison) -> str:
    return "a lower bound" if comparison.trace.stream.start_limits else "no caps"


def time_notes(comparison: Comparison) -> list[str]:
    """The meaning of the terms in the table of runs and times."""
    stream = comparison.trace.stream
    found = ["A run serves one batch. Saved is the share of runs avoided, against one per request."]
    if stream.start_limits.handler:
        worth = "" if stream.worth == 1 else f" ÷ {stream.worth:g}"
        found.append(
            "The times go from a request's arrival until its run is done. "
            f"The handler is simulated: each run takes its cost{worth}."
        )
    else:
        found.append("The times go from a request's arrival until its command is sent.")
    if stream.learn:
        found.append(
            "Replay cannot time the real handler, so it takes the written cost (or 1s, if there is "
            "none) as the true one. Copy the measured cost from tarry status into the config "
            "first, with cost.learn = true."
        )
    if any(isinstance(it.policy, GlobalShift) for it in comparison.results):
        found.append("global-shift is random, so its figures are expected values.")
    if any(it.hindsight for it in comparison.results):
        found.append("Best in hindsight means that the wait was chosen to suit this very trace.")
    return found


def cost_notes(comparison: Comparison) -> list[str]:
    """The meaning of the terms in the table of costs."""
    limits = comparison.trace.stream.start_limits
    found = [
        "Cost weighs work against delay: it adds up each batch's work and its longest wait.",
        "The optimum is the lowest cost for someone who knows every arrival in advance, and ratio "
        "is the cost divided by the optimum.",
        "Forced counts the batches whose time was set by a limit or an urgent request.",
    ]
    if limits:
        spared = "never waits for a handler" if limits.handler else "is never held"
        found.append(
            "Held is the share of the waiting in which a command could not start. The optimum "
            f"{spared}, so it is a lower bound that may be out of any schedule's reach."
        )
    if limits.handler:
        found.append("Load is the mean number of runs in progress.")
    return found


def spelled(trace: Trace, key: Hashable) -> str:
    return printable(", ".join(f"{name}={part}" for name, part in trace.named(key).items()))


def _schedule(trace: Trace, schedule: Sequence[Service]) -> Iterator[str]:
    rows = [["reason", "opened", "served", "service", "count", "key" if schedule[0].key else ""]]
    for it in schedule:
        figures = (f"{micros / SECOND:.6f}" for micros in (it.opened, it.served, it.service))
        rows.append([it.reason, *figures, str(it.count), spelled(trace, it.key)])
    return _aligned(rows)


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    """Align rows that each have a name, some figures and a remark."""
    first, *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *figures, last in rows:
        yield "  ".join([name.ljust(first), *map(str.rjust, figures, widths), last]).rstrip()


def _needs_quotes(name: str) -> bool:
    return "." in name or not name.isascii()


def _spread(waits: Waits, mean: float) -> dict[str, float]:
    return {name: _seconds(wait) for name, wait in {**waits._asdict(), "mean": mean}.items()}


def _seconds(micros: float) -> float:
    return round(micros) / SECOND
