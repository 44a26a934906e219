"""The report, in a real browser."""

import json
from dataclasses import replace

import pytest

from tarry import Envelope, GlobalShift, Window, duration
from tarry.replay.report.page import report_page
from tarry.replay.simulate.compare import Replay
from tarry.replay.simulate.play import Baseline
from tests.support.browser import browser, page  # noqa: F401
from tests.support.daemon import stream
from tests.support.traces import LINE, TREE, read

SMALL = "time,node\n0,a\n1,a\n2,b\n20,a\n"
MARKUP = """"'><img src=x onerror=alert(1)><script>alert(2)</script>&amp;"""


@pytest.fixture
def show(page, tmp_path):  # noqa: F811
    def opened(trace, *policies, source="trace.csv"):
        runs, file = Replay(trace), tmp_path / "report.html"
        file.write_text(report_page(runs.compare(policies), runs.curve(), source), "utf-8")
        page.goto(file.as_uri())
        assert (page.urls, page.errors) == ([file.as_uri()], [])
        return page

    return opened


def test_the_bars_and_the_timeline_are_to_scale(show):
    shown = show(read(SMALL), Envelope(), Window(duration("1s")))
    assert shown.locator("code").inner_text() == 'policy = "window:1s"'
    assert shown.locator(".figure").all_text_contents() == [
        "2 runs saved (50%)",
        "4.5s from request to command",
    ]
    runs = [it.bounding_box()["width"] for it in shown.locator(".times i.service").all()]
    assert runs[0] / runs[1] == pytest.approx(2 / 3, rel=0.02)
    row = shown.locator(".costs tr", has_text="envelope")
    service, waiting = (part.bounding_box()["width"] for part in row.locator(".bar i").all())
    assert waiting / service == pytest.approx(9 / 7, rel=0.02)

    arrivals = [float(it.get_attribute("x1")) for it in shown.locator(".arrival").all()]
    second = (arrivals[3] - arrivals[0]) / 20
    served = [float(it.get_attribute("cx")) for it in shown.locator("circle.service").all()]
    times = [round((x - arrivals[0]) / second) for x in served]
    assert times == [6, 23, 1, 3, 21, 2, 20]  # envelope, the window, the optimum
    assert shown.locator(".deadline").bounding_box()["height"] > 20
    assert shown.locator(".curve").bounding_box()["height"] > 20


def test_markup_is_shown_as_text(show):
    places = [(MARKUP, MARKUP), (MARKUP, MARKUP), ("plain", "plain")]
    trace = read("\n".join(json.dumps({"time": 0, "node": n, "key": k}) for n, k in places))
    shown = show(replace(trace, stream=replace(trace.stream, name=MARKUP)), source=MARKUP)
    assert shown.locator("img, script").count() == 0
    assert shown.title().startswith(MARKUP)
    for where in (
        "h1",
        "main > .note",
        "bdi",
        ".arrival",
        ".pair div >> nth=0",
        ".pair div >> nth=1",
    ):
        assert MARKUP in shown.locator(where).text_content()


def test_it_is_legible_in_light_and_dark_and_on_a_phone(show):
    shown = show(read(SMALL), Envelope())
    lightness = """([where, property]) => getComputedStyle(document.querySelector(where))[property]
        .match(/\\d+/g).slice(0, 3).reduce((sum, part) => sum + part / 765, 0)"""
    for scheme, sign in (("light", 1), ("dark", -1)):
        shown.emulate_media(color_scheme=scheme)
        paper = shown.evaluate(lightness, ["body", "backgroundColor"])
        for ink in (["td", "color"], [".note", "color"], ["text", "fill"], [".curve", "stroke"]):
            assert sign * (paper - shown.evaluate(lightness, ink)) > 0.5
    shown.set_viewport_size({"width": 360, "height": 700})
    assert shown.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.parametrize(
    ("content", "config", "policies"),
    [
        ("time,node\n0,a\n", TREE, []),
        ("time,node\n0,a\n0,b\n", stream("s", setup="0s"), []),
        ("time,node\n0,a\n9999999999,b\n", stream("s", setup="1us"), []),
        ("time,position\n0,1e15\n1,0\n", LINE, [Baseline.BALANCE]),
        (SMALL, TREE, [GlobalShift()]),
    ],
    ids=["one request", "all free", "sparse", "a baseline alone", "an expectation alone"],
)
def test_odd_traces_are_drawn_too(show, content, config, policies):
    shown = show(read(content, config), *policies)
    assert shown.locator(".arrival").count() > 0
    assert shown.locator("svg").count() == 2
