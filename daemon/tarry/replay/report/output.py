"""A comparison as text and as JSON. The HTML report shares the tables' figures and notes."""

import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from tarry.core.durations import SECOND
from tarry.core.policies.envelope import GlobalShift
from tarry.core.policies.timers import Immediate
from tarry.replay.report.verdict import brief, immediate_name, judge, summary
from tarry.replay.simulate.compare import Comparison, Result
from tarry.replay.simulate.play import Baseline
from tarry.replay.simulate.score import Score, Service, Waits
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


def columns(score: Score, comparison: Comparison) -> dict[str, str]:
    """One row's figures, by heading."""
    limits = comparison.trace.stream.start_limits
    found = {
        "cost": amount(score.cost, comparison),
        "ratio": f"{comparison.ratio(score):.3f}",
        "batches": f"{score.batches:,.0f}",
        "forced": f"{score.forced:,.0f}",
        **{name: brief(wait) for name, wait in score.waits._asdict().items()},
    }
    if limits:
        found["held"] = f"{score.held / (score.wait or 1):.0%}"
    if limits.handler:
        done = Waits.of(score.done)
        found |= {"done": brief(done.median), "done p99": brief(done.p99)}
        found["load"] = f"{score.load:.2f}"
    return found


def amount(cost: float, comparison: Comparison) -> str:
    """A cost in seconds, with as many decimals as the others in its column."""
    decimals = min(max(10 - len(str(int(comparison.optimum.cost))), 0), 6)
    return f"{cost / SECOND:,.{decimals}f}s"


def remark(result: Result, comparison: Comparison) -> str:
    in_use = str(result.policy) == str(comparison.trace.stream.policy) and not result.hindsight
    remarks = {
        "in use": in_use,
        "estimated" if result.estimated else "expected": isinstance(result.policy, GlobalShift),
        immediate_name(comparison): isinstance(result.policy, Immediate),
        "best in hindsight": result.hindsight,
        "no caps": isinstance(result.policy, Baseline),
    }
    return ", ".join(text for text, holds in remarks.items() if holds)


def optimum_remark(comparison: Comparison) -> str:
    return "a lower bound" if comparison.trace.stream.start_limits else "no caps"


def notes(comparison: Comparison) -> list[str]:
    """What a handler, a rate or a cooldown adds to the table's meaning."""
    stream, found = comparison.trace.stream, []
    if stream.start_limits:
        spared = "has handlers without number" if stream.start_limits.handler else "is never held"
        found.append(
            "Held is the share of the waiting in which a command could not start. The optimum "
            f"{spared}, so it is a lower bound that may be out of any schedule's reach."
        )
    if stream.start_limits.handler:
        worth = f" ÷ {stream.worth:g}" * (stream.worth != 1)
        found.append(
            f"The handler is simulated: each service takes its cost{worth}. Done is the median "
            "time from request to done, and load the mean number of commands in flight."
        )
    if stream.learn:
        found.append(
            "Replay cannot time the handler, so it takes the first guess at the costs as true. "
            "Paste the measured ones from tarry status into the config first."
        )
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
