"""The table of a comparison, which the text and the page share."""

from tarry.core.durations import SECOND
from tarry.core.policies.envelope import GlobalShift
from tarry.core.policies.timers import Immediate
from tarry.replay.report.verdict import brief, immediate_name
from tarry.replay.simulate.compare import Comparison, Result
from tarry.replay.simulate.play import Baseline
from tarry.replay.simulate.score import Score, Waits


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
