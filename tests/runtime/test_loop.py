import asyncio
import select
import socket
from contextlib import closing
from unittest.mock import patch

from tarry.runtime.loop import punctual_loop


def test_a_timer_is_not_rounded_and_a_socket_cuts_the_wait_short():
    ours, theirs = socket.socketpair()
    with ours, theirs, closing(punctual_loop()) as loop:
        loop.time = lambda: 0
        loop.call_later(3600.0004, loop.stop)
        loop.add_reader(ours, (read := asyncio.Future(loop=loop)).cancel)
        read.add_done_callback(lambda _: loop.stop())
        theirs.send(b"x")
        with patch("select.select", wraps=select.select) as waited:
            loop.run_forever()
    assert read.cancelled()
    assert [call.args[3] for call in waited.call_args_list] == [3600.0004]
