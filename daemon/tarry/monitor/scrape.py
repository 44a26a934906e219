"""The answer to /metrics, made a little at a time so that commands never wait for it."""

import re

import anyio
from prometheus_client import generate_latest

from tarry.monitor.metrics import registry, subjects
from tarry.monitor.view import View

STREAMS_A_TURN = 2  # of the loop. Each takes about a millisecond
PAUSE = 0.001  # seconds between two such turns, since a command takes several of its own

_HEADING = re.compile(rb"^(# HELP .*\n# TYPE .*\n)", re.MULTILINE)


class Scraper:
    """The maker of that text. All the metrics of one stream are from the same moment."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._alone = anyio.Lock()  # or each turn of the loop would grow with the clients

    async def text(self) -> bytes:
        families: dict[bytes, list[bytes]] = {}  # the format wants each one's samples together
        async with self._alone:
            names = subjects(self._view)
            for first in range(0, len(names), STREAMS_A_TURN):
                some = registry(self._view, names[first : first + STREAMS_A_TURN])
                _, *parts = _HEADING.split(generate_latest(some))
                for heading, samples in zip(parts[::2], parts[1::2], strict=True):
                    families.setdefault(heading, [heading]).append(samples)
                await anyio.sleep(PAUSE)
        return b"".join(map(b"".join, families.values()))
