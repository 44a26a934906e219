"""The report: one page that runs no script and loads nothing."""

from collections import Counter
from collections.abc import Iterator, Mapping
from fractions import Fraction
from importlib.resources import files
from xml.etree.ElementTree import Element, tostring

from tarry.core.policies.envelope import Envelope
from tarry.replay.report.markup import WIDTH, Child, chart, legend, tag, ticks
from tarry.replay.report.output import amount, columns, notes, optimum_remark, remark, spelled
from tarry.replay.report.timeline import Timeline, place
from tarry.replay.report.verdict import Verdict, brief, judge, summary
from tarry.replay.simulate.compare import Comparison
from tarry.replay.simulate.score import Score
from tarry.text import printable

_ALLOWED = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_BUSIEST = 5
_TOP, _BOTTOM, _LEFT, _RIGHT = 12, 212, 48, 790  # of the plot against θ
_LINE = 16  # the height of a label


def report_page(comparison: Comparison, curve: Mapping[Fraction, Score], source: str) -> str:
    """`curve` is DP-Envelope at each θ, and `source` the trace's name."""
    name, verdict = printable(comparison.trace.stream.name), judge(comparison)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_ALLOWED),
        tag("link", rel="icon", href="data:,"),
        tag("title", f"{name}: Tarry replay"),
        tag("style", files(__package__).joinpath("page.css").read_text("utf-8")),
    )
    body = tag(
        "main",
        tag("h1", tag("span", "Tarry replay "), name),
        tag("p.note", f"{printable(source)}: {summary(comparison)}"),
        _verdict(verdict),
        tag("section", _costs(comparison, verdict)),
        tag("section", _timeline(comparison)),
        tag("section", _thetas(comparison, curve)),
        tag("section.pair", _traffic(comparison)),
    )
    page = tag("html", head, tag("body", body), lang="en")
    return f"<!doctype html>\n{tostring(page, 'unicode', method='html')}\n"


def _verdict(verdict: Verdict) -> Child:
    line = tag("code", verdict.line) if verdict.line else None
    said = " ".join(verdict.sentences)
    return tag("div.verdict", tag("p", said), line) if said else None


def _costs(comparison: Comparison, verdict: Verdict) -> Iterator[Element]:
    def row(name: str, said: str, score: Score, chosen: bool = False) -> Element:
        return tag(
            "tr.chosen" if chosen else "tr",
            tag("th", name, " ", tag("small", said), scope="row"),
            tag("td.wide", _cost_bar(score, comparison)),
            (tag("td", cell) for cell in columns(score, comparison).values()),
        )

    rows = [row("optimum", optimum_remark(comparison), comparison.optimum)]
    for it in sorted(comparison.results, key=lambda it: it.score.cost):
        rows.append(row(str(it.policy), remark(it, comparison), it.score, it is verdict.choice))
    names = ("policy", "", *columns(comparison.optimum, comparison))
    headings = tag("tr", (tag("th", it, scope="col") for it in names))
    yield tag("h2", "Cost by policy")
    yield legend(service="service", wait="waiting")
    table = tag("table.costs", tag("thead", headings), tag("tbody", rows))
    yield tag(
        "div.scroll", tag("div.handled", table) if comparison.trace.stream.start_limits else table
    )
    yield tag(
        "p.note",
        "A batch costs its service plus its longest wait. The optimum knows every arrival in "
        "advance. Median, p99 and longest are the waits of requests.",
        *(f" {it}" for it in notes(comparison)),
    )


def _timeline(comparison: Comparison) -> Iterator[Element]:
    timeline = Timeline(comparison)
    key = spelled(comparison.trace, timeline.key)
    yield tag("h2", "Timeline")
    yield legend(wait="a batch waits", dot="it is served", ring="it is forced")
    yield timeline.draw()
    yield tag(
        "p.note",
        f"A busy {brief(timeline.end - timeline.start)}",
        [" of the key ", tag("bdi", key)] if key else None,
        f", from {brief(timeline.start)} into the trace. Point at a mark for its details.",
    )


def _thetas(comparison: Comparison, curve: Mapping[Fraction, Score]) -> Iterator[Element]:
    theta = min(curve, key=lambda it: curve[it].cost)
    yield tag("h2", "Cost against θ")
    yield _theta_chart(comparison, curve)
    yield tag(
        "p.note",
        f"A smaller θ serves sooner. Of those tried, θ = {float(theta):.2g} is the cheapest, at "
        f"{comparison.ratio(curve[theta]):.3f}× the optimum; θ = 1 has the best worst case.",
    )


def _traffic(comparison: Comparison) -> Iterator[Element]:
    trace = comparison.trace
    keys = Counter({key: len(rows) for key, rows in trace.rows_by_key.items()})
    locations = Counter(request.footprint.location for request in trace.requests)
    busiest = {
        "locations": [(place(it), count) for it, count in locations.most_common(_BUSIEST)],
        "keys": [(spelled(trace, it), count) for it, count in keys.most_common(_BUSIEST)],
    }
    for what, found in busiest.items():
        if len(found) > 1:
            rows = (tag("tr", tag("th", name), tag("td", f"{count:,}")) for name, count in found)
            yield tag("div", tag("h2", f"Busiest {what}"), tag("table", rows))


def _cost_bar(score: Score, comparison: Comparison) -> Element:
    """Service, then waiting, on a scale that all policies share."""
    highest = max(it.score.cost for it in comparison.results) or 1
    parts = (("service", "service", score.service), ("wait", "waiting", score.wait))
    return tag(
        "div.bar",
        (
            tag(
                f"i.{kind}",
                style=f"width:{cost / highest:.2%}",
                title=f"{name}: {amount(cost, comparison)}",
            )
            for kind, name, cost in parts
        ),
        tag("b", style=f"left:{comparison.optimum.cost / highest:.2%}"),
    )


def _theta_chart(comparison: Comparison, curve: Mapping[Fraction, Score]) -> Element:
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
