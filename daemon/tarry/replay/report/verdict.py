"""A comparison in words: runs and times first, then costs, then the config line to use."""

import json
from dataclasses import dataclass

from tarry.core.durations import duration
from tarry.core.policies.adaptive.policy import Adaptive
from tarry.core.policies.envelope import Envelope, GlobalShift
from tarry.core.policies.timers import Debounce, Immediate, Window
from tarry.replay.simulate.compare import Comparison, Result
from tarry.replay.simulate.score import Score
from tarry.text import counted

_LUCK = 0.02  # A lead this small may be luck, for a timer fitted to this trace or for an estimate.


@dataclass(frozen=True)
class Verdict:
    """The conclusion of a comparison."""

    outcome: list[str]  # Sentences about the runs saved and the time from request to done.
    sentences: list[str]  # Sentences about which policy costs least.
    choice: Result | None  # None for one policy alone, or for baselines, which no config can name.
    line: str | None  # The config text that selects the choice.


def unit_for(micros: float) -> tuple[str, int]:
    """The name and size of the unit that a duration reads best in."""
    for least, unit in (("2d", "d"), ("2h", "h"), ("2m", "m"), ("1s", "s"), ("1ms", "ms")):
        if micros >= duration(least):
            return unit, duration(f"1{unit}")
    return "us" if micros else "s", 1


def brief(micros: float) -> str:
    """Format a duration with about three digits."""
    unit, size = unit_for(micros)
    count = micros / size
    return (f"{count:,.0f}" if count >= 100 else f"{count:.3g}") + unit


def summary(comparison: Comparison) -> str:
    trace = comparison.trace
    keys = len(trace.rows_by_key)
    under = f" under {counted(keys, 'key')}" if keys > 1 else ""
    return f"{counted(len(trace), 'request')}{under} in {brief(trace.times[-1])}"


def immediate_name(comparison: Comparison) -> str:
    """The everyday name of `immediate`. It still batches while a handler or a limit holds it."""
    limits = comparison.trace.stream.start_limits
    if limits.handler:
        return "whenever idle"
    return "whenever allowed" if limits else "no batching"


def is_in_use(result: Result, comparison: Comparison) -> bool:
    return str(result.policy) == str(comparison.trace.stream.policy) and not result.hindsight


def leading(comparison: Comparison) -> Result:
    """The result that the verdict starts with: the stream's own policy, if that was run."""
    results = comparison.results
    return next((it for it in results if is_in_use(it, comparison)), results[0])


def runs_saved(score: Score, comparison: Comparison) -> tuple[int, str]:
    """The runs saved against one run for each request, as a number and as a percentage."""
    requests = len(comparison.trace)
    saved = requests - round(score.batches)
    return saved, f"{100 * saved // requests}%"  # Rounded down, so it never claims 100%.


def mean_time(score: Score, comparison: Comparison) -> float:
    """The mean time from request to done. Without a handler, the time ends at the command."""
    return score.mean_done if comparison.trace.stream.start_limits.handler else score.mean_wait


def end_name(comparison: Comparison) -> str:
    """The name of the moment at which `mean_time` ends."""
    return "done" if comparison.trace.stream.start_limits.handler else "command"


def judge(comparison: Comparison) -> Verdict:
    def cautious_cost(result: Result) -> float:
        return result.score.cost * (1 + _LUCK) if result.estimated else result.score.cost

    def cheapest(*kinds: type) -> Result | None:
        found = (it for it in comparison.results if isinstance(it.policy, kinds))
        return min(found, key=cautious_cost, default=None)

    ours = cheapest(Envelope, GlobalShift, Adaptive)
    timer = cheapest(Immediate, Window, Debounce)
    choice = ours or timer
    sentences = []
    if not comparison.optimum.cost:
        sentences = ["Every request is free under this cost model, so no policy makes it wait."]
    elif ours and timer:
        choice, sentences = _duel(ours, timer, comparison)
    elif choice and len(comparison.results) > 1:
        named = "" if choice is cheapest(object) else " that a config can name"
        sentences = [f"{choice.policy} is the cheapest of these{named}."]
    # A held batch counts as forced, but that does not mean that a cap is too low.
    if choice and not choice.score.held and 2 * choice.score.forced > choice.score.batches:
        sentences.append(
            f"Limits or urgent requests force most batches of {choice.policy}, so they matter "
            "more than the policy does. The optimum ignores them."
        )
    if len(comparison.results) == 1:
        choice = None
    line = _config_line(choice, comparison) if choice else None
    return Verdict(_outcome(choice, comparison), sentences, choice, line)


def _outcome(choice: Result | None, comparison: Comparison) -> list[str]:
    """Describe the leading policy, then the cheapest one and the natural alternative."""

    def runs(result: Result) -> str:
        return counted(round(result.score.batches), "run")

    def time(result: Result) -> str:
        return brief(mean_time(result.score, comparison))

    first = leading(comparison)
    saved, share = runs_saved(first.score, comparison)
    saving = f"{counted(saved, 'run')} ({share})" if saved else "no runs"
    sentences = [
        f"{first.policy} saves {saving}: it serves {counted(len(comparison.trace), 'request')} "
        f"in {runs(first)}.",
        f"The mean time from request to {end_name(comparison)} is {time(first)}.",
    ]
    for other in comparison.results:
        if other is first:
            continue
        if isinstance(other.policy, Immediate) and comparison.trace.stream.start_limits:
            name = f"Running {immediate_name(comparison)}"
        elif other is choice:
            name = str(other.policy)
        else:
            continue
        sentences.append(f"{name} takes {runs(other)}, with a mean time of {time(other)}.")
    return sentences


def _config_line(choice: Result, comparison: Comparison) -> str:
    line = f'policy = "{choice.policy}"'
    has_max_wait = "max_wait" in json.loads(comparison.trace.stream.definition)
    if has_max_wait or isinstance(choice.policy, Adaptive):
        return line
    return f'{line}\nmax_wait = "off"'  # Only adaptive may leave it out.


def _duel(ours: Result, timer: Result, comparison: Comparison) -> tuple[Result, list[str]]:
    """Choose between Tarry's cheapest policy and the cheapest timer, and give the reasons."""
    mine, theirs = ours.score.cost, timer.score.cost
    span = comparison.trace.times[-1]
    rival = "the best timer in hindsight" if timer.hindsight else str(timer.policy)
    held = comparison.trace.stream.start_limits
    if isinstance(timer.policy, Immediate):
        rival = f"serving {immediate_name(comparison)}" if held else "serving at once"
    if mine == theirs:
        return ours, [f"{ours.policy} costs the same as {rival}."]
    if mine < theirs:
        return ours, [f"{ours.policy} wins here: it costs {_less(mine, theirs)} than {rival}."]
    lead = f"{_less(theirs, mine)} than {ours.policy}"
    if isinstance(timer.policy, Immediate):
        sentences = [f"{rival.capitalize()} wins here: immediate costs {lead}."]
        if held and isinstance(ours.policy, Adaptive) and theirs > (1 - _LUCK) * mine:
            return ours, [*sentences, "But adaptive also stops waiting where that is best."]
        return timer, sentences
    sentences = [f"A simple timer wins here: {timer.policy} costs {lead}."]
    if not timer.hindsight:
        return timer, sentences
    if isinstance(timer.policy, Window | Debounce) and 2 * timer.policy.wait >= span:
        return ours, [
            *sentences,
            "But a wait as long as half the trace may not suit later traffic.",
        ]
    if theirs > (1 - _LUCK) * mine:
        thin = f"But it was tuned on this very trace, and {ours.policy} needs no tuning."
        return ours, [*sentences, thin]
    return timer, [
        *sentences,
        "It was tuned on this very trace, and has no bound on other traffic.",
    ]


def _less(low: float, high: float) -> str:
    saved = 1 - low / high
    return f"{saved:.1%} less" if saved >= 0.001 else "under 0.1% less"
