import asyncio
from types import SimpleNamespace

import pytest
import structlog

from tarry.runtime.intake import GROUP, Intake
from tests.support.daemon import stream
from tests.support.engine import Script, settings


@pytest.mark.anyio
@pytest.mark.parametrize(("turns", "taken"), [(1, 100), (4, 400), (50, GROUP)])
async def test_a_group_grows_while_each_turn_of_the_loop_reads_more(turns, taken):
    mqtt, engine = settings(stream()).mqtt, Script(stream()).engine
    intake = Intake(mqtt, "a", engine, lambda: 0, lambda: None, structlog.get_logger())

    def read(left):
        for _ in range(100):
            intake._on_message("in/s/eu", b"", False, 1)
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
