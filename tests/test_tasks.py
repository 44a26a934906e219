import asyncio

import anyio
import pytest

from tarry.tasks import Wakeup

pytestmark = pytest.mark.anyio


async def waited(wakeup, seconds, *, set_after=None):
    loop = asyncio.get_running_loop()
    began = loop.time()
    if set_after is not None:
        loop.call_later(set_after, wakeup.set)
    with anyio.fail_after(30):
        await wakeup.wait(seconds)
    return loop.time() - began


async def test_a_signal_ends_one_wait_though_it_came_before():
    wakeup = Wakeup()
    wakeup.set()
    await waited(wakeup, None)
    assert await waited(wakeup, 0.02) >= 0.02


@pytest.mark.parametrize("before", [0.02, 3_600])
async def test_a_wait_has_its_own_length_whatever_timer_the_one_before_left(before):
    wakeup = Wakeup()
    await waited(wakeup, before, set_after=0)
    assert await waited(wakeup, 0.05) >= 0.05


async def test_the_timer_of_an_earlier_wait_does_not_end_one_without_a_limit():
    wakeup = Wakeup()
    await waited(wakeup, 0.01, set_after=0)
    assert await waited(wakeup, None, set_after=0.05) > 0.049


async def test_a_wait_can_be_cancelled_and_a_signal_still_counts():
    wakeup = Wakeup()
    with anyio.move_on_after(0.01) as scope:
        await wakeup.wait()
    assert scope.cancelled_caught
    wakeup.set()
    await waited(wakeup, None)
