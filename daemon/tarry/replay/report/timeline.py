"""The report's timeline: one key's arrivals, deadlines and services, above the optimum's."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import groupby
from xml.etree.ElementTree import Element

from tarry.core.batch import Batch
from tarry.core.optimum import best_batches
from tarry.core.policies.envelope import GlobalShift
from tarry.engine.inbound.router import Key
from tarry.replay.report.markup import WIDTH, chart, tag, ticks
from tarry.replay.report.verdict import brief, unit_for
from tarry.replay.simulate.compare import Comparison
from tarry.replay.simulate.play import Contender, play
from tarry.replay.simulate.score import Service
from tarry.text import counted, printable

_LEFT, _RIGHT = 130, WIDTH - 10
_ROW, _TEETH = 28, 56  # The height of a row, and of the deadlines above it.
_BATCHES = 8  # The stretch has room for about this many batches.


class Timeline:
    """A busy stretch of the busiest key. The whole trace would be too dense to read."""

    def __init__(self, comparison: Comparison) -> None:
        trace = self._trace = comparison.trace
        self.key = max(trace.rows_by_key, key=lambda key: len(trace.rows_by_key[key]))
        # An expected value has no schedule to draw.
        drawn = [it for it in comparison.results if not isinstance(it.policy, GlobalShift)]
        self._policies = {str(it.policy): it.policy for it in drawn}
        self._best = list(map(Service.of, best_batches(trace.stream.cost, trace.of_key(self.key))))
        self._best.sort(key=lambda it: it.served)
        scores = [comparison.optimum, *(it.score for it in drawn[:1])]
        usual = max(it.cost / it.batches for it in scores)
        end = trace.times[trace.rows_by_key[self.key][-1]] + 1.5 * usual
        width = max(round(min(_BATCHES * usual, end - self._best[0].opened)), 1_000)
        self.start = min(_busiest(self._best, width), max(round(end) - width, 0))
        self.end = self.start + width

    def draw(self) -> Element:
        marks, y = [*self._arrivals(_ROW // 2)], _ROW // 2
        explained = False  # the first policy that waits shows its deadlines
        for name, policy in self._policies.items():
            services, deadlines = self._follow(policy)
            y += _ROW
            if not explained and any(due > max(now, self.start) for now, due in deadlines):
                explained = True
                marks += self._deadlines(deadlines, y + _TEETH - 12)
                y += _TEETH
            marks += self._row(name, "wait", services, y)
        y += _ROW
        marks += self._row("optimum", "best", self._best, y)
        description = "Arrivals, deadlines and services over time"
        return chart(description, WIDTH, y + 40, self._axis(y + 14), marks)

    def _x(self, time: float) -> float:
        share = (time - self.start) / (self.end - self.start)
        return _LEFT + min(max(share, 0), 1) * (_RIGHT - _LEFT)

    def _follow(self, policy: Contender) -> tuple[list[Service], list[tuple[int, int]]]:
        """The policy's batches in the stretch, and its deadline after each arrival."""
        deadlines: list[tuple[int, int]] = []

        def watch(now: int, key: Key, deadline: int) -> None:
            if key == self.key and now <= self.end:
                if now < self.start:
                    deadlines.clear()
                deadlines.append((now, deadline))

        def shown(batch: Batch) -> bool:
            return batch.key == self.key and batch.served >= self.start and batch.opened <= self.end

        return list(map(Service.of, filter(shown, play(self._trace, policy, watch)))), deadlines

    def _axis(self, bottom: float) -> Iterator[Element]:
        width = self.end - self.start
        unit, size = unit_for(width / 3)
        for count in ticks(0, width / size, 10):
            x = self._x(self.start + count * size)
            yield tag("line.grid", x1=x, x2=x, y1=0, y2=bottom)
            if x < _RIGHT - 12:
                yield tag("text.middle", f"+{count:g}{unit}", x=x, y=bottom + 14)

    def _arrivals(self, y: float) -> Iterator[Element]:
        yield _label("arrivals", y)
        within = (it for it in self._trace.of_key(self.key) if self.start <= it[0] <= self.end)
        for x, footprint in {round(self._x(time)): it for time, it in within}.items():
            tip = tag("title", place(footprint.location))
            yield tag("line.arrival", tip, x1=x, x2=x, y1=y - 7, y2=y + 7)

    def _deadlines(self, deadlines: list[tuple[int, int]], floor: float) -> Iterator[Element]:
        """Draw the time left, which jumps at each arrival and falls to zero at a service."""
        points = []
        followers = [*(now for now, _ in deadlines[1:]), self.end]
        for (now, deadline), following in zip(deadlines, followers, strict=True):
            since, until = max(now, self.start), min(deadline, following)
            if until >= since:
                points += [(since, deadline - since), (until, deadline - until)]
                if until < following:
                    points.append((following, 0))
        most = max((left for _, left in points), default=0) or 1
        outline = [
            (self.start, 0),
            *([(points[0][0], 0)] if points else []),
            *points,
            (self.end, 0),
        ]
        spots = (
            f"{self._x(at):.0f},{floor - left / most * (_TEETH - 4):.0f}" for at, left in outline
        )
        yield _label("time to deadline", floor - _TEETH / 2)
        yield tag("text.end.small", f"up to {brief(most)}", x=_LEFT - 12, y=floor - _TEETH / 2 + 15)
        yield tag("polyline.deadline", points=" ".join(spot for spot, _ in groupby(spots)))

    def _row(self, name: str, kind: str, services: list[Service], y: float) -> Iterator[Element]:
        yield _label(name, y)
        within = (it for it in services if it.served >= self.start and it.opened <= self.end)
        for it in {
            (round(self._x(s.opened)), round(self._x(s.served))): s for s in within
        }.values():
            opened, served = self._x(it.opened), self._x(it.served)
            forced = it.reason not in ("deadline", "free")
            tip = f"{counted(it.count, 'request')}: work {brief(it.service)}, waiting "
            dot = tag("circle.forced" if forced else "circle.service", cx=served, cy=y, r=3.5)
            yield tag(
                "g",
                tag(
                    "title",
                    tip + brief(it.served - it.opened),
                    f", {it.reason}" if forced else None,
                ),
                tag(f"rect.{kind}", x=opened, y=y - 4, width=served - opened, height=8),
                dot if it.served <= self.end else None,
            )


def place(location: object) -> str:
    text = "; ".join(location) if isinstance(location, tuple) else str(location)
    if len(text) > 200:
        text = f"{text[:200]}…"
    return printable(text) or "(none)"


def _busiest(best: list[Service], width: int) -> int:
    """The start of the stretch in which the optimum has the most batches of several requests."""
    starts = sorted(it.opened for it in best if it.count > 1) or [it.opened for it in best]

    def held(start: int) -> int:
        return bisect_right(starts, start + 0.85 * width) - bisect_left(starts, start)

    return max(max(starts, key=held) - width // 40, 0)


def _label(text: str, y: float) -> Element:
    return tag("text.end.name", text, x=_LEFT - 12, y=y)
