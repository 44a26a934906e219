import asyncio
from types import SimpleNamespace

import pytest
import structlog

from tarry.runtime.intake import GROUP, Intake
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
