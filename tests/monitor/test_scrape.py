import anyio
import pytest
from anyio.lowlevel import checkpoint

from tarry.monitor.metrics import Scraper
from tests.support.daemon import stream
from tests.support.monitored import Process

pytestmark = pytest.mark.anyio

CONFIG = "".join(stream(f"s{n}", *['done = "done/{site}"'] * (n == 7)) for n in range(9))


def own_lines(text):
    return [line for line in text.splitlines() if "process_" not in line]


async def test_a_scrape_in_parts_is_the_whole_text_and_lets_others_work_between_them():
    process, turns = Process(CONFIG), 0
    process.take({}, 0)
    process.receive(1, "in/s8/eu/a", {})

    async def work():
        nonlocal turns
        while True:
            await checkpoint()
            turns += 1

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(work)
        text = (await Scraper(process).text()).decode()
        tasks.cancel_scope.cancel()
    assert own_lines(text) == own_lines(process.text())
    assert 'tarry_pending_requests{stream="s8"} 1.0' in text
    assert turns >= 4
