"""Makes cache-purge.csv: two invented hours of page changes on three sites.

    python examples/cache_purge_trace.py > examples/cache-purge.csv

The sites differ, as real ones do, so no one wait suits them all.
"""

import random
from collections.abc import Iterator

SEED = 1
SECONDS = 7_200

PAGES = {
    "blog": ["feed", "index", *(f"post-{number}" for number in range(1, 13))],
    "docs": ["index", "install", "api", "faq", "changes", *(f"guide-{n}" for n in range(1, 16))],
    "shop": ["cart", "index", "offers", *(f"item-{number}" for number in range(1, 25))],
}

Change = tuple[float, str]


def moments(draw: random.Random, mean_gap: float) -> Iterator[float]:
    now = draw.expovariate(1 / mean_gap)
    while now < SECONDS:
        yield now
        now += draw.expovariate(1 / mean_gap)


def page(draw: random.Random, section: str) -> str:
    return f"{section}/{draw.choice(PAGES[section])}"


def edits(draw: random.Random) -> Iterator[Change]:
    """Someone saves a post, and its index and feed follow at once."""
    for now in moments(draw, 60):
        for path in (page(draw, "blog"), "blog/index", "blog/feed"):
            yield now, path
            now += draw.uniform(0.02, 0.15)


def deploys(draw: random.Random) -> Iterator[Change]:
    """A build uploads many pages in a few seconds."""
    for now in moments(draw, 600):
        for _ in range(draw.randint(10, 30)):
            yield now, page(draw, "docs")
            now += draw.expovariate(1 / 0.4)


def stock(draw: random.Random) -> Iterator[Change]:
    """An import works through the prices, and often touches the expensive cart page."""
    for now in moments(draw, 120):
        for _ in range(draw.randint(4, 14)):
            yield now, "shop/cart" if draw.random() < 0.5 else page(draw, "shop")
            now += draw.uniform(1, 3.5)


def lines() -> Iterator[str]:
    draw = random.Random(SEED)
    sites = {"news": edits, "help": deploys, "store": stock}
    changes = [(now, site, path) for site, kind in sites.items() for now, path in kind(draw)]
    yield "time,topic"
    for now, site, path in sorted(changes):
        minutes, seconds = divmod(round(now * 1_000), 60_000)
        stamp = f"2026-03-02T{9 + minutes // 60:02}:{minutes % 60:02}:{seconds / 1_000:06.3f}Z"
        yield f"{stamp},sites/{site}/changed/{path}"


if __name__ == "__main__":
    print("\n".join(lines()))
