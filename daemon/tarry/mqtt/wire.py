"""A socket on the event loop, buffered both ways. It knows nothing of MQTT."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from time import perf_counter

from tarry.mqtt.dial import Socket
from tarry.mqtt.failures import from_socket

CHUNK = 16 * 1024  # bytes in one system call: a full TLS record
SLICE = 0.001  # seconds of reading, before timers and other sockets get their turn

_NOT_NOW = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Wire:
    """A buffered socket.

    `consume` is given the unread input. It removes one message from the front and returns True, or
    returns False until more has come, or raises to end the wire.

    Whatever ends the wire goes to `on_lost`, once.
    """

    def __init__(
        self,
        sock: Socket,
        consume: Callable[[bytearray], bool],
        on_lost: Callable[[Exception], None],
    ) -> None:
        self.open = True
        self.paused = False
        self.alive = True  # set at each sign of the peer, for the keepalive to clear
        self._loop = asyncio.get_running_loop()
        self._socket = sock
        self._fd = sock.fileno()
        self._consume = consume
        self._on_lost = on_lost
        self._input = bytearray()
        self._read_due = False
        self._output = bytearray()
        self._flush_due = False
        self._congested = False
        self._finished = False
        self._loop.add_reader(self._fd, self._on_readable)

    def pause(self) -> None:
        if not (self.paused or self._finished):
            self.paused = True
            self._loop.remove_reader(self._fd)

    def resume(self) -> None:
        if self.open and self.paused:
            self.paused = False
            self._loop.add_reader(self._fd, self._on_readable)
            self._read_soon()

    def finish(self) -> None:
        """Send what is written and no more, and discard input until the peer hangs up."""
        self._consume = _discard
        self.resume()
        self._finished = True
        self.flush()

    def write(self, data: bytes | bytearray) -> None:
        """The first write in a turn of the loop goes at once; those after it go together."""
        if self._finished:
            return
        self._output += data
        if not self._flush_due:
            self._flush_due = True
            self._loop.call_soon(self._end_turn)
            self.flush()
        elif len(self._output) >= CHUNK:
            self.flush()

    def flush(self) -> None:
        if self._congested:
            return
        try:
            # A WebSocket reports 0 until the whole of its frame has gone.
            while self._output and (sent := self._socket.send(self._output[:CHUNK])):
                del self._output[:sent]
        except _NOT_NOW:
            pass
        except OSError as error:
            # The broker may have said why before it hung up, so reading gets one more turn.
            self._output.clear()
            self._read_soon()
            self._loop.call_soon(self.close, from_socket(error))
        if self._output:
            self._congested = True
            self._loop.add_writer(self._fd, self._on_writable)

    def close(self, cause: Exception) -> None:
        if not self.open:
            return
        self.open = False
        self.paused = self._finished = True
        self._output.clear()
        self._loop.remove_reader(self._fd)
        self._loop.remove_writer(self._fd)
        self._socket.close()
        self._on_lost(cause)

    def _on_readable(self) -> None:
        if not self._read_due:
            self._read()

    def _read_soon(self) -> None:
        # The selector cannot see what waits in our buffer, or in that of TLS.
        if not self._read_due:
            self._read_due = True
            self._loop.call_soon(self._read)

    def _read(self) -> None:
        self._read_due, more = False, True
        unread, stop = self._input, perf_counter() + SLICE
        try:
            while not self.paused:
                if not (unread and self._consume(unread)):
                    if not more:
                        break
                    more = self._refill()
                if perf_counter() > stop:
                    self.alive |= bool(unread)  # it is we who are behind, and not the peer
                    self._read_soon()
                    break
        except Exception as error:
            self.close(error)

    def _refill(self) -> bool:
        """Read from the socket, and tell whether it may hold more."""
        try:
            if not (data := self._socket.recv(CHUNK)):
                raise ConnectionAbortedError
        except _NOT_NOW:
            # A WebSocket also says "not now" after a control frame, whatever lies behind it.
            pending = getattr(self._socket, "pending", None)
            return bool(pending and pending())
        except OSError as error:
            raise from_socket(error) from None
        self.alive = True
        self._input += data
        # A bare socket gives all that it has. TLS and WebSockets stop at the end of a frame.
        return len(data) == CHUNK or type(self._socket) is not socket.socket

    def _end_turn(self) -> None:
        self._flush_due = False
        self.flush()

    def _on_writable(self) -> None:
        self.alive = True  # on a slow link, pings wait behind a long upload
        self._congested = False
        self._loop.remove_writer(self._fd)
        self.flush()


def _discard(unread: bytearray) -> bool:
    unread.clear()
    return True
