import asyncio
import select
import socket
from contextlib import closing
from unittest.mock import patch

from tarry.runtime.clock import punctual_loop


def test_the_end_of_a_wait_is_not_rounded_and_a_socket_cuts_it_short():
    ours, theirs = socket.socketpair()
    with ours, theirs, closing(punctual_loop()) as loop:
        loop.time = lambda: 0
        loop.call_later(0.0034, loop.stop)
        loop.add_reader(ours, (read := asyncio.Future(loop=loop)).cancel)
        read.add_done_callback(lambda _: loop.stop())
        theirs.send(b"x")
        with patch("select.select", wraps=select.select) as waited:
            loop.run_forever()
    assert read.cancelled()
    assert [call.args[3] for call in waited.call_args_list] == [0.0034]


def test_a_long_wait_stops_short_for_the_loop_to_come_back():
    with closing(punctual_loop()) as loop, patch("selectors.DefaultSelector.select") as waited:
        loop._selector.select(60)
    assert 59.99 < waited.call_args.args[0] <= 59.998
