"""Policies side by side on one trace."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial

from tarry.core.batch import Batch
from tarry.core.costs.line import Line
from tarry.core.policies.adaptive.policy import Adaptive, for_learned_costs
from tarry.core.policies.envelope import Envelope, GlobalShift
from tarry.core.policies.timers import Debounce, Immediate, Window
from tarry.errors import InputError
from tarry.replay.simulate import search, shift
from tarry.replay.simulate.play import Baseline, Contender, best, play
from tarry.replay.simulate.score import Score, nearest_first, oldest_first, score
from tarry.traces.trace import Trace

# This takes a task's name and its size in requests. It returns a function to call with the number
# of requests done.
Meter = Callable[[str, int], Callable[[int], None]]

_TICK = 10_000


@dataclass(frozen=True)
class Result:
    """One contender's score."""

    policy: Contender
    score: Score
    hindsight: bool = False  # its wait was chosen for this very trace
    estimated: bool = False  # its score comes from a sample, or from few points


@dataclass(frozen=True)
class Comparison:
    """The results of all contenders on one trace."""

    trace: Trace
    optimum: Score
    results: Sequence[Result]

    def ratio(self, score: Score) -> float:
        """The cost divided by the optimum. If the optimum is 0, every policy costs nothing too."""
        return score.cost / self.optimum.cost if self.optimum.cost else 1.0


class Replay:
    """The runs over one trace. With `scheduled`, each score also keeps its batches."""

    def __init__(
        self, trace: Trace, *, scheduled: bool = False, meter: Meter | None = None
    ) -> None:
        self.trace = trace
        self._scheduled = scheduled
        self._sum = partial(
            score, handled_as=trace.stream if trace.stream.start_limits.handler else None
        )
        self._meter = meter or (lambda name, size: lambda done: None)
        self._tick: Callable[[int], None]
        self._scores: dict[Contender, Score] = {}
        self._is_long = len(trace) > search.LONG

    def compare(self, chosen: Sequence[Contender] = ()) -> Comparison:
        """Score the `chosen`, or by default the stream's policy, Tarry's others and the timers."""
        stream = self.trace.stream
        for it in chosen:
            if isinstance(it, Baseline) and not isinstance(stream.cost, Line):
                raise InputError(f'{it} needs model = "line", which {stream.name} does not have')
        self._begin("the optimum", len(self.trace))
        optimum = self._sum(self._metered(best(self.trace)), oldest_first(self.trace))
        usual = (stream.policy, Envelope(), GlobalShift(), Adaptive(), Immediate())
        distinct = {str(it): self._as_in_the_daemon(it) for it in chosen or usual}
        results = [self._result(it, named=bool(chosen)) for it in distinct.values()]
        if not chosen:
            results += [self._tuned(Window), self._tuned(Debounce)]
        return Comparison(self.trace, optimum, results)

    def curve(self) -> dict[Fraction, Score]:
        """DP-Envelope at each θ that global-shift is integrated over."""
        curve = self._rough_curve if self._is_long else self._exact_curve
        return {shift.theta_at(u): it for u, it in curve.items()}

    def _as_in_the_daemon(self, contender: Contender) -> Contender:
        if self.trace.stream.learn and not isinstance(contender, Baseline):
            return for_learned_costs(contender)
        return contender

    def _result(self, contender: Contender, *, named: bool) -> Result:
        if not isinstance(contender, GlobalShift):
            return Result(contender, self._score(contender))
        if self._is_long and not named:
            return Result(contender, shift.expected(self._rough_curve), estimated=True)
        return Result(contender, shift.expected(self._exact_curve))

    def _score(self, contender: Contender) -> Score:
        if contender not in self._scores:
            self._begin(str(contender), len(self.trace))
            self._scores[contender] = self._run(self.trace, contender, scheduled=self._scheduled)
        return self._scores[contender]

    @cached_property
    def _sample(self) -> Trace:
        """The sample that batches most like the whole trace."""
        whole = self._score(Envelope())

        def distance(part: Trace) -> float:
            found = self._run(part, Envelope())
            scale = len(self.trace) / len(part)
            return abs(found.service * scale - whole.service) + abs(found.wait * scale - whole.wait)

        parts = search.samples(self.trace)
        self._begin("a sample", sum(map(len, parts)))
        return min(parts, key=distance)

    def _batches_sampled(self, whole: Score) -> float:
        return whole.batches * len(self._sample) / len(self.trace)

    def _trace_curve(self, trace: Trace, points: int) -> shift.Curve:
        known = self._scores if trace is self.trace else {}

        def run(theta: Fraction) -> Score:
            if score := known.get(Envelope(theta) if theta else Immediate()):
                self._tick(len(trace))
            return score or self._run(trace, Envelope(theta))

        self._begin("θ from 0 to 1", points * len(trace))
        return shift.trace_curve(run, points)

    @cached_property
    def _exact_curve(self) -> shift.Curve:
        return self._trace_curve(self.trace, shift.points_for(len(self.trace)))

    @cached_property
    def _rough_curve(self) -> shift.Curve:
        """The curve for a long trace, estimated from its sample or else from a few points."""
        first, last = self._score(Immediate()), self._score(Envelope())
        if self._batches_sampled(last) < search.FOR_CURVE:
            return self._trace_curve(self.trace, shift.ROUGH)
        sampled = self._trace_curve(self._sample, shift.points_for(len(self._sample)))
        return shift.scaled(sampled, first, last)

    def _tuned(self, timer: type[Window | Debounce]) -> Result:
        """Find a timer's best wait. A long trace is searched on a sample, but scored in full."""

        def costs(wait: int) -> tuple[int, int]:
            service = waiting = 0
            for batch in self._metered(play(searched, timer(wait))):
                service += batch.service_cost
                waiting += batch.served - batch.opened
            return service, waiting

        def on_whole(wait: int) -> Score:
            return self._score(timer(wait) if wait else Immediate())

        searched = self._sample if self._is_long else self.trace
        self._begin(f"the best {timer.__name__.lower()}", search.TRIES * len(searched))
        longest = search.rounded_up(self.trace.times[-1])
        cap = self.trace.stream.caps.max_wait
        longest = longest if cap is None else min(longest, cap)
        wait = search.best_wait(costs, longest)
        if self._is_long and self._batches_sampled(on_whole(wait)) < search.FOR_TIMER:
            wait = search.best_near(lambda it: on_whole(it).cost, wait, longest)
        return Result(timer(wait), on_whole(wait), hindsight=True)

    def _run(self, trace: Trace, contender: Contender, *, scheduled: bool = False) -> Score:
        members = nearest_first if isinstance(contender, Baseline) else oldest_first
        return self._sum(self._metered(play(trace, contender)), members(trace), scheduled=scheduled)

    def _begin(self, name: str, requests: int) -> None:
        self._tick = self._meter(name, requests)

    def _metered(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        done = 0
        for batch in batches:
            yield batch
            done += batch.count
            if done >= _TICK:
                self._tick(done)
                done = 0
        self._tick(done)
