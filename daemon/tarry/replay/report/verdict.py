"""A comparison in words: what it comes to, and the config line to use."""

from dataclasses import dataclass

from tarry.core.durations import duration
from tarry.core.policies.adaptive.policy import Adaptive
from tarry.core.policies.envelope import Envelope, GlobalShift
from tarry.core.policies.timers import Debounce, Immediate, Window
from tarry.replay.simulate.compare import Comparison, Result
from tarry.text import counted

_LUCK = 0.02  # a lead so small may be luck, for a timer fitted to this trace or for an estimate


@dataclass(frozen=True)
class Verdict:
    """What a comparison comes to."""

    sentences: list[str]
    choice: Result | None  # None for one policy alone, or for baselines, which no config can name

    @property
    def line(self) -> str | None:
        return f'policy = "{self.choice.policy}"' if self.choice else None


def unit_for(micros: float) -> tuple[str, int]:
    """The name and size of the unit that a duration reads best in."""
    for least, unit in (("2d", "d"), ("2h", "h"), ("2m", "m"), ("1s", "s"), ("1ms", "ms")):
        if micros >= duration(least):
            return unit, duration(f"1{unit}")
    return "us" if micros else "s", 1


def brief(micros: float) -> str:
    """A duration to about three digits."""
    unit, size = unit_for(micros)
    count = micros / size
    return (f"{count:,.0f}" if count >= 100 else f"{count:.3g}") + unit


def summary(comparison: Comparison) -> str:
    trace = comparison.trace
    keys = len(trace.rows_by_key)
    under = f" under {counted(keys, 'key')}" * (keys > 1)
    return f"{counted(len(trace), 'request')}{under} in {brief(trace.times[-1])}"


def immediate_name(comparison: Comparison) -> str:
    """What `immediate` comes to. Behind a handler or a limit, holding batches for it."""
    limits = comparison.trace.stream.start_limits
    return "whenever idle" if limits.handler else "whenever allowed" if limits else "no batching"


def judge(comparison: Comparison) -> Verdict:
    def cheapest(*kinds: type) -> Result | None:
        found = (it for it in comparison.results if isinstance(it.policy, kinds))
        return min(found, key=lambda it: it.score.cost * (1 + _LUCK * it.estimated), default=None)

    ours, timer = cheapest(Envelope, GlobalShift, Adaptive), cheapest(Immediate, Window, Debounce)
    choice, sentences = ours or timer, []
    if not comparison.optimum.cost:
        sentences = ["Every request is free under this cost model, so no policy makes it wait."]
    elif ours and timer:
        choice, sentences = _duel(ours, timer, comparison)
    elif choice and len(comparison.results) > 1:
        named = "" if choice is cheapest(object) else " that a config can name"
        sentences = [f"{choice.policy} is the cheapest of these{named}."]
    # A held batch counts as forced, and behind a limit that is no sign of a cap set too low.
    if choice and not choice.score.held and 2 * choice.score.forced > choice.score.batches:
        sentences.append(
            f"Caps or urgent requests force most batches of {choice.policy}, so they decide more "
            "than it does. The optimum obeys none of them."
        )
    return Verdict(sentences, choice if len(comparison.results) > 1 else None)


def _duel(ours: Result, timer: Result, comparison: Comparison) -> tuple[Result, list[str]]:
    mine, theirs, span = ours.score.cost, timer.score.cost, comparison.trace.times[-1]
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
            return ours, [*sentences, "But adaptive does the same for as long as that is best."]
        return timer, sentences
    sentences = [f"A simple timer wins here: {timer.policy} costs {lead}."]
    if not timer.hindsight:
        return timer, sentences
    if isinstance(timer.policy, Window | Debounce) and 2 * timer.policy.wait >= span:
        return ours, [*sentences, "But a wait as long as half the trace says little of the future."]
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
