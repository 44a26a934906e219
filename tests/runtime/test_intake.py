import asyncio
from types import SimpleNamespace

import pytest
import structlog

from tarry.runtime.intake import GROUP, LONGEST_REST, Intake
from tests.support.daemon import stream
from tests.support.engine import Script, settings


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("turns", "each", "taken"), [(1, 0, 100), (4, 0, 400), (50, 0, GROUP), (50, 2_000, 300)]
)
async def test_a_group_grows_for_a_while_if_each_turn_of_the_loop_reads_more(turns, each, taken):
    mqtt, engine, times = settings(stream()).mqtt, Script(stream()).engine, []
    intake = Intake(mqtt, "a", engine, lambda: sum(times), lambda: None, structlog.get_logger())

    def read(left):
        for _ in range(100):
            intake._on_message("in/s/eu", b"", False, 1)
        times.append(each)
        if left > 1:
            asyncio.get_running_loop().call_soon(read, left - 1)

    read(turns)
    await intake.gather()
    assert len(intake.take()) == taken


def test_a_packet_id_is_acknowledged_only_on_the_connection_that_brought_it():
    mqtt, engine = settings(stream()).mqtt, Script(stream()).engine
    intake = Intake(mqtt, "a", engine, lambda: 0, lambda: None, structlog.get_logger())
    intake._on_message("in/s/eu", b"", False, 1)
    intake._lost()
    intake.connection = SimpleNamespace(ack=(acknowledged := []).extend)
    intake._on_message("in/s/eu", b"", False, 2)
    intake.take()
    intake.receipt()()
    assert acknowledged == [2]


def paced(gap, each=1, turns=20, ticket=0):
    """An intake that has taken `each` messages at a time, `gap` µs apart."""
    mqtt, engine, times = settings(stream()).mqtt, Script(stream()).engine, []
    intake = Intake(mqtt, "a", engine, lambda: sum(times), lambda: None, structlog.get_logger())
    for _ in range(turns):
        times.append(gap * each)
        for _ in range(each):
            intake._on_message("in/s/eu", b"", False, ticket)
        intake.take()
    return intake


@pytest.mark.parametrize(
    ("traffic", "most", "rest"),
    [
        ({"gap": 5_000}, 10**6, LONGEST_REST),
        ({"gap": 500, "each": 30}, 10**6, LONGEST_REST),
        ({"gap": 500}, 4_000, 4_000),
        ({"gap": 500}, 1_000, 0),
        ({"gap": 50_000}, 10**6, 0),
        ({"gap": 30, "each": 40}, 10**6, 0),
        ({"gap": 500, "turns": 2}, 10**6, 0),
        ({"gap": 500, "ticket": 1}, 10**6, 0),
    ],
    ids=["steady", "handfuls", "soon", "too soon", "sparse", "flood", "new", "unknown window"],
)
def test_reading_rests_only_where_that_saves_wakeups_and_holds_up_nobody(traffic, most, rest):
    assert paced(**traffic).rest_time(most) == rest


def test_a_rest_that_brought_nothing_is_the_last():
    intake = paced(500)
    intake.take()
    assert intake.rest_time(10**6) == 0


@pytest.mark.parametrize("held_back", [False, True])
def test_reading_goes_on_after_a_rest_unless_it_was_held_back_meanwhile(held_back):
    intake, reading = paced(500), []
    intake.connection = SimpleNamespace(
        pause=lambda: reading.append(False), resume=lambda: reading.append(True)
    )
    with intake.resting():
        assert reading == [False]
        if held_back:
            intake.hold_back(True)
    assert reading[-1] is not held_back
