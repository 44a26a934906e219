"""The report's charts of cost: by policy, and against θ."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from xml.etree.ElementTree import Element

from tarry.core.policies.envelope import Envelope
from tarry.replay.report.markup import chart, tag, ticks
from tarry.replay.report.table import amount
from tarry.replay.simulate.compare import Comparison
from tarry.replay.simulate.score import Score

WIDTH = 960
_TOP, _BOTTOM, _LEFT, _RIGHT = 12, 212, 48, 790  # of the plot against θ
_LINE = 16  # the height of a label


def cost_bar(score: Score, comparison: Comparison) -> Element:
    """Service, then waiting, on a scale that all policies share."""
    dearest = max(it.score.cost for it in comparison.results) or 1
    parts = (("service", "service", score.service), ("wait", "waiting", score.wait))
    return tag(
        "div.bar",
        (
            tag(
                f"i.{kind}",
                style=f"width:{cost / dearest:.2%}",
                title=f"{name}: {amount(cost, comparison)}",
            )
            for kind, name, cost in parts
        ),
        tag("b", style=f"left:{comparison.optimum.cost / dearest:.2%}"),
    )


def theta_chart(comparison: Comparison, curve: Mapping[Fraction, Score]) -> Element:
    ratios = {float(theta): comparison.ratio(score) for theta, score in curve.items()}
    # A policy far above the curve would flatten it, and the table has its figure.
    levels = {
        str(it.policy): ratio
        for it in comparison.results
        if not isinstance(it.policy, Envelope)
        and (ratio := comparison.ratio(it.score)) <= 1.1 * max(ratios.values())
    }
    top = 1.02 * max(1.1, *ratios.values(), *levels.values())

    def x(theta: float) -> float:
        return _LEFT + theta * (_RIGHT - _LEFT)

    def y(ratio: float) -> float:
        return _BOTTOM - (ratio - 1) / (top - 1) * (_BOTTOM - _TOP)

    def rule(kind: str, ratio: float) -> Element:
        return tag(f"line.{kind}", x1=_LEFT, x2=_RIGHT, y1=y(ratio), y2=y(ratio))

    def marks() -> Iterator[Element]:
        for ratio in ticks(1, top, 6):
            yield rule("grid", ratio)
            yield tag("text.end", f"{ratio:g}×", x=_LEFT - 8, y=y(ratio))
        for theta in (0, 0.25, 0.5, 0.75, 1):
            yield tag("text.middle", f"θ = {theta}", x=x(theta), y=_BOTTOM + 18)
        free = float(_BOTTOM)  # labels stack upwards, and never overlap
        for name, ratio in sorted(
            {**levels, "envelope:θ": ratios[1]}.items(), key=lambda it: it[1]
        ):
            free = min(free, y(ratio))
            if name in levels:
                yield rule("level", ratio)
            yield tag("line.grid", x1=_RIGHT, x2=_RIGHT + 12, y1=y(ratio), y2=free)
            yield tag("text" if name in levels else "text.own", name, x=_RIGHT + 16, y=free)
            free -= _LINE

    cheapest = min(ratios, key=ratios.__getitem__)
    return chart(
        "The cost of DP-Envelope against θ, as a ratio to the optimum",
        WIDTH,
        _BOTTOM + 30,
        marks(),
        tag("polyline.curve", points=" ".join(f"{x(t):.1f},{y(r):.1f}" for t, r in ratios.items())),
        tag("circle.own", cx=x(cheapest), cy=y(ratios[cheapest]), r=4),
    )
