"""Policies side by side on one trace."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial

from tarry.core.batch import Batch
from tarry.core.costs.line import Line
from tarry.core.policies.adaptive.policy import Adaptive
from tarry.core.policies.envelope import Envelope, GlobalShift
from tarry.core.policies.timers import Debounce, Immediate, Window
from tarry.errors import InputError
from tarry.replay.read.trace import Trace
from tarry.replay.simulate import hindsight, shift
from tarry.replay.simulate.play import Baseline, Contender, best, play
from tarry.replay.simulate.score import Score, nearest_first, oldest_first, score

# Takes the name of a task and its size in requests, and returns what to tell of those done.
Meter = Callable[[str, int], Callable[[int], None]]

_TICK = 10_000


@dataclass(frozen=True)
class Result:
    """One contender's score."""

    policy: Contender
    score: Score
    hindsight: bool = False  # its wait was chosen for this very trace


@dataclass(frozen=True)
class Comparison:
    """The results of all contenders on one trace."""

    trace: Trace
    optimum: Score
    results: Sequence[Result]

    def ratio(self, score: Score) -> float:
        """Where the optimum is 0 every request is free, and no policy pays anything."""
        return score.cost / self.optimum.cost if self.optimum.cost else 1.0


class Replay:
    """The runs over one trace. With `scheduled`, a score keeps its batches."""

    def __init__(
        self, trace: Trace, *, scheduled: bool = False, meter: Meter | None = None
    ) -> None:
        self.trace = trace
        self._scheduled = scheduled
        self._sum = partial(score, handled_as=trace.stream if trace.stream.limits.handler else None)
        self._meter = meter or (lambda name, size: lambda done: None)
        self._tick: Callable[[int], None]

    def compare(self, chosen: Sequence[Contender] = ()) -> Comparison:
        """With none `chosen`: the stream's policy, Tarry's others, no batching and both timers."""
        stream = self.trace.stream
        for it in chosen:
            if isinstance(it, Baseline) and not isinstance(stream.cost, Line):
                raise InputError(f'{it} needs model = "line", which {stream.name} does not have')
        self._begin("the optimum")
        optimum = self._sum(self._metered(best(self.trace)), oldest_first(self.trace))
        usual = (stream.policy, Envelope(), GlobalShift(), Adaptive(), Immediate())
        distinct = {str(it): it for it in chosen or usual}
        results = [Result(it, self._score(it)) for it in distinct.values()]
        if not chosen:
            for timer in (self._tuned(Window), self._tuned(Debounce)):
                results.append(Result(timer, self._score(timer), hindsight=True))
        return Comparison(self.trace, optimum, results)

    def curve(self) -> dict[Fraction, Score]:
        """DP-Envelope at each θ that global-shift is integrated over."""
        return {shift.theta_at(u): it for u, it in self._curve.items()}

    @cached_property
    def _curve(self) -> shift.Curve:
        def run(theta: Fraction) -> Score:
            return self._sum(self._play(Envelope(theta)), oldest_first(self.trace))

        points = shift.points_for(len(self.trace))
        self._begin("θ from 0 to 1", points)
        return shift.trace_curve(run, points)

    def _score(self, contender: Contender) -> Score:
        if isinstance(contender, GlobalShift):
            return shift.expected(self._curve)
        self._begin(str(contender))
        members = nearest_first if isinstance(contender, Baseline) else oldest_first
        return self._sum(self._play(contender), members(self.trace), scheduled=self._scheduled)

    def _tuned(self, timer: type[Window | Debounce]) -> Window | Debounce:
        def costs(wait: int) -> tuple[int, int]:
            service = waiting = 0
            for batch in self._play(timer(wait)):
                service += batch.service_cost
                waiting += batch.served - batch.opened
            return service, waiting

        self._begin(f"the best {timer.__name__.lower()}", hindsight.TRIES)
        longest, cap = hindsight.rounded_up(self.trace.times[-1]), self.trace.stream.caps.max_wait
        return timer(hindsight.best_wait(costs, longest if cap is None else min(longest, cap)))

    def _begin(self, name: str, runs: int = 1) -> None:
        self._tick = self._meter(name, runs * len(self.trace))

    def _play(self, contender: Contender) -> Iterator[Batch]:
        return self._metered(play(self.trace, contender))

    def _metered(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        done = 0
        for batch in batches:
            yield batch
            done += batch.count
            if done >= _TICK:
                self._tick(done)
                done = 0
        self._tick(done)
