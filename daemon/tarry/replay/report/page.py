"""The report: one page that runs no script and loads nothing."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from importlib.resources import files
from xml.etree.ElementTree import Element, tostring

from tarry.core.policies.envelope import Envelope
from tarry.replay.report.markup import WIDTH, chart, legend, tag, ticks
from tarry.replay.report.output import (
    amount,
    cost_columns,
    cost_notes,
    optimum_remark,
    remark,
    spelled,
    time_columns,
    time_notes,
)
from tarry.replay.report.timeline import Timeline, place
from tarry.replay.report.verdict import (
    Verdict,
    brief,
    end_name,
    judge,
    leading,
    mean_time,
    runs_saved,
    summary,
)
from tarry.replay.simulate.compare import Comparison, Result
from tarry.replay.simulate.score import Score
from tarry.text import printable

_ALLOWED = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_BUSIEST = 5
_TOP, _BOTTOM, _LEFT, _RIGHT = 12, 212, 48, 790  # The edges of the plot against θ.
_LINE = 16  # the height of a label


def report_page(comparison: Comparison, curve: Mapping[Fraction, Score], source: str) -> str:
    """Build the page. `curve` is envelope's score at each θ, and `source` is the trace's name."""
    name = printable(comparison.trace.stream.name)
    verdict = judge(comparison)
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
        _outcome(comparison, verdict),
        tag("section", _times(comparison)),
        tag("section", _costs(comparison, verdict)),
        tag("section", _timeline(comparison)),
        tag("section", _thetas(comparison, curve)),
        tag("section.pair", _traffic(comparison)),
    )
    page = tag("html", head, tag("body", body), lang="en")
    return f"<!doctype html>\n{tostring(page, 'unicode', method='html')}\n"


def _outcome(comparison: Comparison, verdict: Verdict) -> Element:
    """The runs saved and the mean time, as figures and as sentences."""
    score = leading(comparison).score
    saved, share = runs_saved(score, comparison)
    time = brief(mean_time(score, comparison))
    return tag(
        "div.outcome",
        tag("p.figure", tag("b", f"{saved:,}"), f" runs saved ({share})"),
        tag("p.figure", tag("b", time), f" from request to {end_name(comparison)}"),
        tag("p", " ".join(verdict.outcome)),
    )


def _times(comparison: Comparison) -> Iterator[Element]:
    most_runs = max(it.score.batches for it in comparison.results)
    longest = max(mean_time(it.score, comparison) for it in comparison.results) or 1

    def bar(kind: str, share: float) -> Element:
        return tag("td.half", tag("div.bar", tag(f"i.{kind}", style=f"width:{share:.2%}")))

    def row(result: Result) -> Element:
        score = result.score
        runs, saved, mean, *others = (
            tag("td", it) for it in time_columns(score, comparison).values()
        )
        return tag(
            "tr.chosen" if result is leading(comparison) else "tr",
            _row_heading(str(result.policy), remark(result, comparison)),
            [runs, bar("service", score.batches / most_runs), saved],
            [mean, bar("wait", mean_time(score, comparison) / longest), others],
        )

    runs, saved, mean, *others = time_columns(comparison.optimum, comparison)
    headings = ("policy", runs, "", saved, mean, "", *others)
    yield tag("h2", f"Runs, and time from request to {end_name(comparison)}")
    yield _table("times", headings, map(row, comparison.results))
    yield tag("p.note", " ".join(time_notes(comparison)))


def _costs(comparison: Comparison, verdict: Verdict) -> Iterator[Element]:
    def row(name: str, said: str, score: Score, chosen: bool = False) -> Element:
        return tag(
            "tr.chosen" if chosen else "tr",
            _row_heading(name, said),
            tag("td.wide", _cost_bar(score, comparison)),
            (tag("td", cell) for cell in cost_columns(score, comparison).values()),
        )

    rows = [row("optimum", optimum_remark(comparison), comparison.optimum)]
    for it in sorted(comparison.results, key=lambda it: it.score.cost):
        rows.append(row(str(it.policy), remark(it, comparison), it.score, it is verdict.choice))
    yield tag("h2", "Cost by policy")
    yield legend(service="work", wait="waiting")
    yield _table("costs", ("policy", "", *cost_columns(comparison.optimum, comparison)), rows)
    yield tag("p.note", " ".join(cost_notes(comparison)))
    if verdict.sentences:
        line = tag("code", verdict.line) if verdict.line else None
        yield tag("div.verdict", tag("p", " ".join(verdict.sentences)), line)


def _table(kind: str, headings: Iterable[str], rows: Iterable[Element]) -> Element:
    head = tag("thead", tag("tr", (tag("th", it, scope="col") for it in headings)))
    return tag("div.scroll", tag(f"table.{kind}", head, tag("tbody", rows)))


def _row_heading(name: str, remarks: str) -> Element:
    return tag("th", name, " ", tag("small", remarks), scope="row")


def _timeline(comparison: Comparison) -> Iterator[Element]:
    timeline = Timeline(comparison)
    key = spelled(comparison.trace, timeline.key)
    yield tag("h2", "Timeline")
    yield legend(wait="a batch waits", dot="it is served", ring="a limit ends its wait")
    yield timeline.draw()
    yield tag(
        "p.note",
        f"A busy {brief(timeline.end - timeline.start)}",
        [" of the key ", tag("bdi", key)] if key else None,
        f", from {brief(timeline.start)} into the trace. Point at a mark for its details.",
    )


def _thetas(comparison: Comparison, curve: Mapping[Fraction, Score]) -> Iterator[Element]:
    theta = min(curve, key=lambda it: curve[it].cost)
    yield tag("h2", "How long to wait: cost against θ")
    yield _theta_chart(comparison, curve)
    yield tag(
        "p.note",
        "The policy envelope:θ waits for θ times the cost of a batch's work, so a smaller θ serves "
        "sooner. The curve is its cost, as a multiple of the optimum. "
        f"Of those tried, θ = {float(theta):.2g} is the cheapest, at "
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
    """A bar of work and then waiting, on a scale that all policies share."""
    highest = max(it.score.cost for it in comparison.results) or 1
    parts = (("service", "work", score.service), ("wait", "waiting", score.wait))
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
    # Leave out a policy far above the curve, which would flatten it. The table has its figure.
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
        "The cost of envelope against θ, as a ratio to the optimum",
        WIDTH,
        _BOTTOM + 30,
        marks(),
        tag("polyline.curve", points=" ".join(f"{x(t):.1f},{y(r):.1f}" for t, r in ratios.items())),
        tag("circle.own", cx=x(cheapest), cy=y(ratios[cheapest]), r=4),
    )
