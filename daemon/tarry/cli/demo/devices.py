"""Simulated devices for the streams in streams.toml. Each sends a burst, rests, and repeats."""

import heapq
import json
from collections.abc import Callable, Iterator
from itertools import count
from random import Random
from typing import NamedTuple

# A burst: for each request, the seconds since the one before, and its topic and payload.
_Burst = Iterator[tuple[float, str, object]]
_Story = Callable[[Random, str, int], _Burst]  # It takes a key, and the number of earlier bursts.

_PAGES = {
    "blog": ("feed", "launch", "tags", "archive"),
    "shop": ("cart", "lamps", "desks", "sale"),
    "help": ("faq", "returns", "contact"),
}
_ROOMS = ("pharmacy", "lab", "room-1", "room-2", "room-3")
_DOCKING = 0.9  # seconds
_PACE = 0.05  # seconds for each metre of reach, out and back
_TARGETS = ("api", "web", "worker", "schema", "docs")


class Message(NamedTuple):
    """One message of a simulated device."""

    time: float  # seconds from the start
    topic: str
    payload: bytes


def traffic() -> Iterator[Message]:
    """Every device's messages in order of time, without end, and the same on each run."""
    return heapq.merge(
        _device(_author, "site", start=0.0),
        _device(_editor, "eu", start=0.0),
        _device(_editor, "us", start=0.5),
        _device(_editor, "asia", start=3.0),
        _device(_nurses, "east", start=0.0),
        _device(_nurses, "west", start=1.6),
        _device(_nurses, "north", start=4.6),
        _device(_developers, "shop", start=0.1),
        _device(_developers, "search", start=2.4),
        _device(_developers, "billing", start=5.0),
    )


def trip_time(reach: float) -> float:
    """The seconds that a robot really takes, which streams.toml only guesses."""
    return _DOCKING + _PACE * reach


def _device(story: _Story, key: str, start: float) -> Iterator[Message]:
    random, time = Random(key), start
    for turn in count():
        # The first burst is a quick one, so that nobody waits long for the first commands.
        pace = 1 if turn or start > 1 else 0.25
        for gap, topic, payload in story(random, key, turn):
            time += gap * pace
            yield Message(time, topic, json.dumps(payload).encode())
        time += random.uniform(2.5, 5.5)


def _author(random: Random, _key: str, _turn: int) -> _Burst:
    """An author saves several files at once."""
    for _ in range(random.randint(4, 7)):
        yield random.uniform(0.03, 0.15), f"site/saved/{random.choice(_PAGES['blog'])}.md", {}


def _editor(random: Random, site: str, turn: int) -> _Burst:
    """An editor saves pages, mostly in one section. Sometimes an import outlasts max_wait."""
    importing = site == "us" and turn % 5 == 2
    section = random.choice([*_PAGES])
    for _ in range(45 if importing else random.randint(5, 12)):
        if random.random() < 0.2:
            section = random.choice([*_PAGES])
        topic = f"sites/{site}/changed/{section}/{random.choice(_PAGES[section])}"
        yield random.uniform(0.05, 0.45), topic, {"rev": random.randrange(1_000)}


def _nurses(random: Random, corridor: str, turn: int) -> _Burst:
    """Nurses call from nearby rooms. Sometimes a call is urgent, or names an unknown room."""
    topic = f"ward/{corridor}/call"
    rooms = _ROOMS[: random.randint(2, len(_ROOMS))]
    for _ in range(random.randint(4, 7)):
        yield random.uniform(0.1, 0.55), topic, {"room": random.choice(rooms)}
    if corridor == "east" and turn % 3 == 1:
        yield 0.3, topic, {"room": random.choice(rooms), "urgent": True}
        for _ in range(3):  # the robot is away, so these are held
            yield 0.15, topic, {"room": "pharmacy"}
    if corridor == "west" and turn % 5 == 0:
        yield 0.3, topic, {"room": "roof"}


def _developers(random: Random, repo: str, _turn: int) -> _Burst:
    """Developers merge a stack of commits that touch mostly the same targets."""
    touched = random.sample(_TARGETS, 3)
    for _ in range(random.randint(4, 9)):
        push = {
            "commit": f"{random.getrandbits(48):012x}",
            "targets": random.sample(touched, random.randint(1, 2)),
        }
        yield random.uniform(0.1, 0.7), f"ci/{repo}/push", push
