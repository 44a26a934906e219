"""A comparison as text, and as JSON."""

import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from tarry.core.durations import SECOND
from tarry.core.policies.timers import Immediate
from tarry.replay.report.table import columns, notes, optimum_remark, remark
from tarry.replay.report.verdict import immediate_name, judge, summary
from tarry.replay.simulate.compare import Comparison, Result
from tarry.replay.simulate.score import Service, Waits
from tarry.text import printable
from tarry.traces.trace import Trace

_WIDTH = 80


def as_text(comparison: Comparison) -> Iterator[str]:
    """Line by line. The config line is the last."""
    trace = comparison.trace
    for result in comparison.results:
        if result.score.schedule:
            yield f"Batches of {result.policy}, in seconds from the first request"
            yield from _schedule(trace, result.score.schedule)
            yield ""
    yield f"Stream {trace.stream.name}: {summary(comparison)}"
    yield ""
    best = columns(comparison.optimum, comparison)
    rows = [["policy", *best, ""], ["optimum", *best.values(), optimum_remark(comparison)]]
    for it in comparison.results:
        figures = columns(it.score, comparison).values()
        rows.append([str(it.policy), *figures, remark(it, comparison)])
    yield from _aligned(rows)
    yield ""
    yield "Cost is service plus waiting. Median, p99 and longest are the waits of requests."
    yield from textwrap.wrap(" ".join(notes(comparison)), _WIDTH)
    verdict = judge(comparison)
    if verdict.sentences:
        yield from ["", *textwrap.wrap(" ".join(verdict.sentences), _WIDTH, break_on_hyphens=False)]
    if verdict.line:
        name = f'"{trace.stream.name}"' if _needs_quotes(trace.stream.name) else trace.stream.name
        yield from ["", f"The line for [streams.{name}]:", verdict.line]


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
            "request_wait": _spread(score.waits),
            "hindsight": result.hindsight,
        }
        if result.estimated:
            found["estimated"] = True
        if trace.stream.start_limits:
            found["held"] = _seconds(score.held)
            if isinstance(result.policy, Immediate):
                found["known_as"] = immediate_name(comparison)
        if trace.stream.start_limits.handler:
            found |= {"request_done": _spread(Waits.of(score.done)), "load": score.load}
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


def spelled(trace: Trace, key: Hashable) -> str:
    return printable(", ".join(f"{name}={part}" for name, part in trace.named(key).items()))


def _schedule(trace: Trace, schedule: Sequence[Service]) -> Iterator[str]:
    rows = [["reason", "opened", "served", "service", "count", "key" if schedule[0].key else ""]]
    for it in schedule:
        figures = (f"{micros / SECOND:.6f}" for micros in (it.opened, it.served, it.service))
        rows.append([it.reason, *figures, str(it.count), spelled(trace, it.key)])
    return _aligned(rows)


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    """A name, figures, and a remark."""
    first, *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *figures, last in rows:
        yield "  ".join([name.ljust(first), *map(str.rjust, figures, widths), last]).rstrip()


def _needs_quotes(name: str) -> bool:
    return "." in name or not name.isascii()


def _spread(waits: Waits) -> dict[str, float]:
    return {name: _seconds(wait) for name, wait in waits._asdict().items()}


def _seconds(micros: float) -> float:
    return round(micros) / SECOND
