"""The live page in Chromium. Costs are long, so that only `skip` lets a deadline pass."""

import re
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from tarry.config.settings import Shard
from tarry.engine.commands.state import Result
from tests.support.browser import browser, page  # noqa: F401
from tests.support.daemon import stream
from tests.support.programs import wait_for
from tests.support.watched import Watched

TREE = stream("s", 'cost.levels = ["20s", "10s"]', setup="200s")
MODELS = (
    TREE
    + stream(
        "line",
        'cost.model = "line"',
        'cost.per_unit = "1s"',
        "locations = {a = 4, b = 9, c = 30}",
        setup="200s",
    )
    + stream(
        "set",
        'cost.model = "coverage"',
        'cost.default_weight = "5s"',
        'fields.location = "at"',
        'fields.key = "to"',
        setup="200s",
    )
    + stream("fixed", 'cost.model = "fixed"', setup="200s")
)
BUILD = """
[streams.s]
subscribe = "in/s/{site}"
run = ["true"]
policy = "immediate"
max_wait = "1h"
cost = { model = "fixed", setup = "20s" }
"""
MARKUP = "<img src=x onerror=alert(1)>"

# Where a colour of the page's palette is painted on a canvas: its leftmost and rightmost pixel.
_EXTENT = """(canvas, name) => {
  const hex = getComputedStyle(canvas).getPropertyValue(name);
  const wanted = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
  const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const found = [];
  for (let at = 0; at < data.length; at += 4) {
    const same = wanted.every((value, part) => Math.abs(data[at + part] - value) < 3);
    if (same && data[at + 3] > 240) found.push((at / 4) % width);
  }
  return found.length ? [Math.min(...found), Math.max(...found)] : null;
}"""

expect.set_options(timeout=30_000)


@pytest.fixture
def watch(page):  # noqa: F811
    """Opens the page on a config. Whatever the test does, the page stays quiet and at home."""
    with ExitStack() as stack:

        def start(*arguments):
            watched = stack.enter_context(Watched(*arguments).serving())
            page.goto(watched.url)
            stack.callback(check, watched)
            return watched, page

        def check(watched):
            page.close()
            assert page.errors == []
            assert all(url.startswith(watched.url) for url in page.urls)

        yield start


def card(view, name):
    return view.locator(".card", has=view.get_by_role("heading", name=name, exact=True))


def extent(view, colour):
    return view.locator("canvas").first.evaluate(_EXTENT, colour)


def seconds_left(view):
    expect(view.locator(".state b")).to_have_text(re.compile(r"\d+\ss"))
    return float(view.locator(".state b").inner_text().split()[0])


def test_a_batch_opens_counts_down_is_pushed_out_and_is_served(watch):
    watched, view = watch(stream("s", 'cost.levels = ["20s", "10s"]', setup="150s"))
    expect(view.locator(".overview .saved")).to_have_text("0 runs saved No runs yet")
    expect(view.locator(".empty")).to_contain_text("No requests yet. Publish one to in/s/{site}/#")

    watched.send("in/s/eu/blog/feed")
    expect(view.locator(".row")).to_contain_text("eu1 waiting")
    expect(view.locator(".empty")).to_be_hidden()
    expect(view.locator(".why")).to_contain_text(
        re.compile(r"The open batch for eu is waiting \S+ min, because a run costs 3 min")
    )
    assert 140 < seconds_left(view) <= 180
    watched.skip(110)
    wait_for(lambda: seconds_left(view) <= 70)
    wait_for(lambda: extent(view, "--ink")[0] < extent(view, "--quiet")[0] - 50)  # left of now
    deadline = extent(view, "--accent")[1]

    watched.send("in/s/eu/blog/feed", "in/s/eu/blog/tags")
    expect(view.locator(".crowd")).to_have_text("1 open, with 3 requests")
    assert seconds_left(view) > 140
    wait_for(lambda: extent(view, "--accent")[1] > deadline + 20)

    watched.skip(300)
    saved = "2 runs saved (66%) 3 requests served by 1 run"
    expect(view.locator(".overview .saved")).to_have_text(saved)
    expect(view.locator(".card .time")).to_have_text(
        re.compile(r"2\d\d\ss from request to command")
    )
    expect(view.locator(".why")).to_contain_text(re.compile(r"for eu waited 5\S* min, because"))
    expect(view.locator(".entry")).to_have_text(re.compile(r"\d\d:\d\d:\d\deu3 requests"))
    expect(view.locator(".state")).to_have_text("idle")
    expect(view.locator("#outbox")).to_have_text("Outbox: 1 command")
    status = watched.live()["total"]
    expect(view.locator(".card .bars span")).to_have_text(
        ["540 s", f"{status['cost']:.0f} s", f"{status['optimum']:.0f} s"]
    )
    expect(view.locator(".verdict")).to_have_text(
        f"Batching saved 350 s of work, for {status['wait']:.0f} s of waiting."
    )


def test_a_forced_batch_and_a_loss_are_shown_as_they_are(watch):
    watched, view = watch(stream("s", setup="200s", max_wait="100s"))
    watched.send("in/s/eu/a")
    watched.skip(101)
    expect(view.locator(".entry .forced")).to_have_text("max_wait")
    verdict = "Batches waited 100 s in all, and have saved no work yet."
    expect(view.locator(".verdict")).to_have_text(verdict)
    expect(view.locator(".why")).to_contain_text("waited 100 s, because max_wait allows no longer.")
    assert "%" not in view.locator("main").inner_text()
    wait_for(lambda: extent(view, "--forced"))


def test_a_command_is_in_flight_holds_the_next_batch_is_retried_and_fails(watch):
    watched, view = watch(BUILD)
    figures = view.locator(".figures li")
    watched.send("in/s/eu")
    watched.skip(10)
    expect(view.locator(".state")).to_contain_text("in flight")
    watched.send("in/s/eu", "in/s/eu")
    watched.skip(20)
    expect(view.locator(".state")).to_have_text("2 waiting held")
    held = "is held, because the previous run for this key is not done yet."
    expect(view.locator(".state")).to_have_attribute("title", f"This batch {held}")
    expect(view.locator(".why")).to_have_text(f"The open batch for eu {held}")
    expect(figures).to_have_text(["1 in flight", "1 held", "0 retrying", "0 failed", "0 done"])
    wait_for(lambda: extent(view, "--held"))

    watched.finish()
    expect(view.locator(".entry .forced")).to_have_text(["busy", ""])
    expect(view.locator(".measured p")).to_have_text("Measured over 1 command")
    expect(view.locator(".measured pre")).to_contain_text('# in use: "20s"')
    wait_for(lambda: extent(view, "--good"))

    watched.finish(Result("retry", "exit 75", "hush", retry_after=10**9))
    expect(view.locator(".state")).to_contain_text("retrying")
    expect(view.locator(".troubles li")).to_contain_text("retried exit 75")
    expect(view.locator("#notice")).to_be_hidden()
    watched.skip(1_001)
    watched.finish(Result("failed", MARKUP, "hush"))
    expect(figures).to_have_text(["0 in flight", "0 held", "0 retrying", "1 failed", "1 done"])
    expect(view.locator(".entry .forced")).to_have_text(["failed", ""])
    expect(view.locator(".troubles li").first).to_contain_text(f"failed {MARKUP}")
    expect(view.get_by_role("alert")).to_contain_text("1 command failed")
    assert "hush" not in view.content() + watched.body().decode()


def test_a_tiny_learned_cost_gets_a_hint_with_the_lines_to_paste(watch):
    watched, view = watch('[streams.s]\nsubscribe = "in/#"\npost = "http://127.0.0.1:1/scan"')
    expect(view.locator(".hint")).to_be_hidden()
    for _ in range(8):
        watched.send("in/a")
        watched.skip(10)
        watched.finish(Result("done"), 4_000)
    expect(view.locator(".hint p")).to_contain_text("the learned cost of a run is only 4 ms")
    expect(view.locator(".hint pre")).to_have_text('cost = "30s"\nmax_wait = "5m"')


def test_the_brake_is_announced_until_an_attempt_succeeds(watch):
    watched, view = watch(BUILD)
    watched.send("in/s/eu", "in/s/us", "in/s/asia")
    watched.skip(1)
    for _ in range(3):
        watched.finish(Result("retry", "exit 75"))
    notice = "Attempts keep failing, so Tarry has slowed down “s”."
    expect(view.get_by_role("alert")).to_have_text(notice)
    expect(view.locator(".brake")).to_contain_text("The latest failure: exit 75.")
    watched.skip(60)
    watched.finish()
    expect(view.locator(".brake")).to_be_hidden()
    expect(view.locator("#notice")).to_be_hidden()


def test_a_command_in_flight_since_before_a_restart_has_a_row(watch):
    watched, view = watch(BUILD)
    watched.send("in/s/eu")
    watched.skip(1)
    watched.totals.streams.clear()
    view.reload()
    expect(view.locator(".row")).to_contain_text("euin flight")
    view.locator(".row").click()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("max_requests = 1", "“max_requests” served batches early"),
        ('cooldown = "1h"', "batches were held for “cooldown”"),
        ('rate = "1/1h"', "batches were held for “rate”"),
    ],
)
def test_the_limit_that_took_the_cost_past_twice_the_optimum_is_named(watch, line, cause):
    watched, view = watch(stream("s", line, setup="20s"))
    watched.send("in/s/eu/a")
    watched.skip(21)
    if watched.attempts:
        watched.finish()
    expect(view.locator(".overview .saved")).to_contain_text("1 request served by 1 run")
    expect(view.locator("#score .excess")).to_be_hidden()
    watched.send(*["in/s/eu/a"] * 9)
    watched.skip(4_000)
    text = f"Over twice the optimum, mostly because {cause}."
    expect(view.locator(".excess")).to_have_text([text, text])


def test_a_failed_reload_a_stepped_clock_and_unheard_commands_are_announced(watch):
    watched, view = watch(TREE)
    watched.totals.reload_failed = True
    watched.totals.of("s").deliveries["unheard"] = 2
    watched.sessions[0].clock_skew = 72 * 3_600 * 10**6
    expect(view.get_by_role("alert")).to_contain_text("The last reload failed")
    expect(view.locator("#unheard")).to_have_text("2 unheard")
    expect(view.locator("#skew")).to_have_text("Clock moved 72.0 h forward")
    expect(view.locator(".figures")).to_have_text("2 unheard")


def test_the_timeline_scales_to_the_stream_s_pace(watch):
    watched, view = watch(stream("quick", setup="1s") + stream("rare", setup="1s"))
    for _ in range(3):
        watched.send("in/rare/eu/a")
        watched.skip(600)
    for _ in range(3):
        watched.send("in/quick/eu/a")
        watched.skip(1.1)
    expect(card(view, "quick").locator(".axis span").first).to_have_text(re.compile(r"\d+ s ago"))
    expect(card(view, "rare").locator(".axis span").first).to_have_text("1 h ago")


def test_the_guide_can_be_put_away_and_stays_away(watch):
    _, view = watch(TREE)
    view.get_by_role("button", name="Hide guide").click()
    view.reload()
    expect(view.locator(".overview .saved")).to_be_visible()
    expect(view.locator(".steps")).to_be_hidden()
    view.get_by_role("button", name="Show guide").click()
    expect(view.locator(".steps")).to_be_visible()


def test_each_model_draws_what_its_batch_needs_among_what_others_did(watch):
    watched, view = watch(MODELS)
    watched.send("in/s/eu/help/faq", "in/line/eu/c")
    watched.send("in/set/eu", payload={"at": ["docs"], "to": "k"})
    watched.skip(500)
    watched.send("in/s/eu/blog/feed", "in/s/eu/blog/tags", "in/line/eu/b", "in/fixed/eu/a")
    watched.send("in/set/eu", payload={"at": ["web", "api"], "to": "k"})

    tree, line, resources = (card(view, name) for name in ("s", "line", "set"))
    expect(tree.locator(".caption")).to_have_text("Reaches 3 nodes at a cost of 240 s")
    expect(tree.locator("text.needed")).to_have_text(["blog", "feed", "tags"])
    expect(tree.locator("text:not(.needed)")).to_have_text(["help", "faq"])
    expect(line.locator(".caption")).to_have_text("Goes out to 9 at a cost of 209 s")
    expect(line.locator(".stop.needed")).to_have_text(["a", "b"])
    expect(resources.locator(".chip.needed")).to_have_text(["api", "web"])
    expect(resources.locator(".chip:not(.needed)")).to_have_text(["docs"])
    expect(card(view, "fixed").locator(".drawing")).to_have_text("1 request")


def test_a_reader_chooses_a_command_a_key_or_a_place_on_the_timeline(watch):
    watched, view = watch(TREE)
    needed = view.locator("text.needed")
    watched.send("in/s/eu/old")
    watched.skip(400)
    watched.send("in/s/eu/new", "in/s/eu/new", "in/s/us/other")
    expect(needed).to_have_text(["new"])

    view.locator(".entry").click()
    expect(needed).to_have_text(["old"])
    view.get_by_role("button", name="Follow live").click()
    expect(needed).to_have_text(["new"])

    view.locator("canvas").first.click(position={"x": extent(view, "--done")[0] + 20, "y": 30})
    expect(needed).to_have_text(["old"])

    view.locator(".row", has_text="us").press("Enter")
    expect(needed).to_have_text(["other"])
    watched.skip(400)
    watched.send("in/s/eu/new", "in/s/eu/new", "in/s/us/next")
    expect(needed).to_have_text(["next"])


def test_pause_holds_the_page_still(watch):
    watched, view = watch(TREE)
    watched.send("in/s/eu/a")
    view.clock.install()
    view.reload()  # a page that is running would see its clock step back
    expect(view.locator(".state")).to_contain_text("1 waiting")
    view.get_by_role("button", name="Pause").click()
    watched.skip(500)
    view.clock.run_for(1_000)
    left = seconds_left(view)
    view.clock.run_for(3_000)
    assert seconds_left(view) == left
    view.get_by_role("button", name="Resume").click()
    expect(view.locator(".state")).to_have_text("idle")


def test_markup_stays_text_and_no_payload_is_shown(watch):
    watched, view = watch('mqtt.url = "mqtt://127.0.0.1:1"\n' + MODELS)
    watched.problem = MARKUP
    watched.owners = [{"shard": MARKUP, "worker": MARKUP, "mine": True}]
    for _ in range(2):
        watched.skip(500)
        watched.send(f"in/s/{MARKUP}/<b>", f"in/line/{MARKUP}/far", MARKUP, payload=b"<u>hush</u>")
        watched.send("in/set/eu", payload={"at": [MARKUP], "to": "<s>", "note": "<u>hush</u>"})
        watched.send("in/set/eu", payload={"at": [{"<u>hush</u>": 1}], "to": "k"})

    expect(card(view, "set").locator(".rejections li")).to_have_count(2)
    for place in (".row .key", ".entry .key", ".chosen", ".why"):
        expect(card(view, "s").locator(place)).to_contain_text(MARKUP)
        expect(card(view, "set").locator(place)).to_contain_text("eu/<s>")
    expect(card(view, "s").locator("text")).to_have_text("<b>")
    expect(card(view, "set").locator(".chip")).to_contain_text("<img src=x")
    expect(card(view, "line").locator(".rejections code").first).to_contain_text(MARKUP)
    for place in ("#notice", "#workers dt", "#workers dd", "#strays ul"):
        expect(view.locator(place)).to_contain_text(MARKUP)
    expect(view.locator("main img, #notice img, u, s, svg b")).to_have_count(0)
    assert "hush" not in view.content() + watched.body().decode()


def test_the_page_says_when_the_daemon_is_lost_and_finds_the_next_one(page):  # noqa: F811
    first, second = Watched(TREE), Watched(stream("other"))
    second.address = first.address
    first.send("in/s/eu/a")
    with first.serving():
        page.goto(first.url)
        expect(page.locator("#link")).to_have_text("Broker connected")
        first.connected, first.problem = False, "no connection to the broker"
        expect(page.locator("#link")).to_have_text("Broker disconnected")
        expect(page.get_by_role("alert")).to_have_text("Not ready: no connection to the broker")
    expect(page.get_by_role("alert")).to_contain_text("Lost the daemon. This is how things stood")
    expect(page.locator(".row")).to_contain_text("1 waiting")
    with second.serving():
        expect(page.locator(".card h2")).to_have_text(["other"])
        expect(page.locator("#notice")).to_be_hidden()
    assert all("net::ERR_" in error for error in page.errors)  # Chromium logs each failed request


def test_a_spare_worker_says_who_owns_what(watch):
    config = stream("s", 'shard_by = "site"', 'shards = ["eu", "us"]')
    watched, view = watch(config, [Shard("s", "eu")])
    watched.owners = [
        {"shard": "s/eu", "worker": "one", "mine": True},
        {"shard": "s/us", "worker": None, "mine": False},
    ]
    expect(view.locator("#workers dl > *")).to_have_text(
        ["one (this worker)", "s/eu", "No owner", "s/us"]
    )
    watched.sessions = []
    watched.owners = [{"shard": "s/eu", "worker": "two", "mine": False}]
    expect(view.locator("#workers")).to_contain_text("This worker is a spare")
    expect(view.locator("#link")).to_have_text("Standing by")
    expect(view.locator(".empty")).to_have_text("This worker owns no shard of this stream.")


def test_a_hundred_thousand_keys_and_many_streams_make_a_small_page(watch):
    config = stream("s", 'keep = "none"', setup="1h") + "".join(stream(f"t{n}") for n in range(9))
    watched, view = watch(config)
    watched.send(*(f"in/s/{n}/a" for n in range(100_000)))
    expect(view.locator(".crowd").first).to_have_text(
        "100,000 open, with 100,000 requests; 6 shown"
    )
    assert view.locator("*").count() < 1_000
    assert len(watched.body()) < 10_000
    view.get_by_role("link", name="More streams").click()
    expect(view.locator(".card h2")).to_have_text(["t7", "t8"])


def test_nothing_scrolls_sideways_at_any_width(watch):
    long = "w" * 60
    watched, view = watch(MODELS + stream(long))
    watched.owners = [{"shard": long, "worker": long, "mine": True}]
    for _ in range(2):
        watched.skip(500)
        watched.send(f"in/s/{long}/{long}/{long}", f"in/line/{long}/{long}", long * 3)
        watched.send("in/set/eu", payload={"at": [f"{n}{long}" for n in range(30)], "to": long})
    expect(card(view, "set").locator(".chosen")).to_contain_text("www")
    expect(view.locator("#strays li")).to_have_count(2)
    for width in (320, 390, 700, 1_100):
        view.set_viewport_size({"width": width, "height": 800})
        assert view.evaluate("document.documentElement.scrollWidth") <= width
        assert view.locator("canvas").first.bounding_box()["width"] > 200


def test_the_timeline_follows_a_change_to_dark(watch):
    watched, view = watch(TREE)
    watched.send("in/s/eu/a")
    wait_for(lambda: extent(view, "--accent"))
    background = "getComputedStyle(document.body).backgroundColor.match(/\\d+/g).map(Number)"
    assert min(view.evaluate(background)) > 220
    view.emulate_media(color_scheme="dark")
    assert max(view.evaluate(background)) < 40
    wait_for(lambda: extent(view, "--accent"))


def test_the_page_works_under_a_proxy_s_path(page):  # noqa: F811
    watched = Watched(TREE)
    watched.routes = {f"/tarry{path}": route for path, route in watched.routes.items()}
    with watched.serving():
        page.goto(f"{watched.url}tarry/")
        expect(page.locator(".card h2")).to_have_text(["s"])
        assert page.errors == []
