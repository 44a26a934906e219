"""The socket to the broker. This module knows nothing of MQTT packets.

`dial` opens the socket, with TLS and WebSocket handshakes, and can be cancelled at any step.
aiomqtt would do this in the loop's executor, whose threads keep the process from exiting for as
long as a name server or a handshake hangs. `Wire` then reads and writes it on the event loop.

paho has no public WebSocket class, so this module uses its private one.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import perf_counter

import anyio
from paho.mqtt.client import WebsocketConnectionError, _WebsocketWrapper

from tarry.config.settings import Address, Mqtt
from tarry.mqtt.failures import LinkError, from_socket, in_words
from tarry.tasks import in_thread

Socket = socket.socket | _WebsocketWrapper

CHUNK = 16 * 1024  # bytes in one system call: a full TLS record
SLICE = 0.001  # seconds of reading before timers and other sockets get a turn

_NOT_NOW = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


def verifying_context(ca_file: Path | None) -> ssl.SSLContext:
    """A context that checks the chain and the host name. Raises OSError for an unusable file.

    Python 3.13 also requires extensions such as keyUsage, which many private certificate
    authorities lack. That check is turned off, because the user has chosen to trust the authority.
    """
    context = ssl.create_default_context(cafile=ca_file)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


async def dial(settings: Mqtt, patience: float) -> Socket:
    """Open a non-blocking socket, including any TLS and WebSocket handshakes."""
    try:
        with anyio.fail_after(patience):
            tcp = await _open_tcp(settings.address, patience)
            return tcp if settings.scheme == "mqtt" else await _upgrade(tcp, settings)
    except OSError as error:
        raise from_socket(error) from None
    except UnicodeError:
        raise LinkError("the broker's host name is not valid") from None


async def _open_tcp(address: Address, patience: float) -> socket.socket:
    routes = await in_thread(lambda: socket.getaddrinfo(*address, type=socket.SOCK_STREAM))
    for family, *_, peer in routes[:-1]:
        # A dead IPv6 route must leave time for the IPv4 one.
        with suppress(OSError), anyio.move_on_after(patience / len(routes)):
            return await _open_route(family, peer)
    family, *_, peer = routes[-1]
    return await _open_route(family, peer)


async def _open_route(family: int, peer: tuple[object, ...]) -> socket.socket:
    tcp = socket.socket(family)
    try:
        tcp.setblocking(False)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        await asyncio.get_running_loop().sock_connect(tcp, peer)
    except BaseException:
        tcp.close()
        raise
    return tcp


async def _upgrade(tcp: socket.socket, settings: Mqtt) -> Socket:
    # paho's WebSocket handshake blocks, so it needs a thread. The thread gets a duplicate of the
    # socket, and shutting the original down is what interrupts it.
    with tcp:
        duplicate = tcp.dup()
        try:
            return await in_thread(lambda: _shake_hands(duplicate, settings), _close)
        except BaseException:
            with suppress(OSError):
                tcp.shutdown(socket.SHUT_RDWR)
            raise


def _shake_hands(stream: socket.socket, settings: Mqtt) -> Socket:
    host, port = settings.address
    secure = settings.scheme in ("mqtts", "wss")
    try:
        stream.setblocking(True)
        if secure:
            stream = _start_tls(stream, settings)
        ready: Socket = stream
        if settings.scheme in ("ws", "wss"):
            name = f"[{host}]" if ":" in host else host
            ready = _WebsocketWrapper(stream, name, port, secure, settings.path or "/", None)
        stream.setblocking(False)
    except BaseException as error:
        stream.close()
        if isinstance(error, WebsocketConnectionError):
            raise LinkError("the WebSocket handshake failed: check the URL") from None
        raise
    return ready


def _start_tls(tcp: socket.socket, settings: Mqtt) -> ssl.SSLSocket:
    try:
        return tls_context(settings).wrap_socket(tcp, server_hostname=settings.address.host)
    except ssl.SSLCertVerificationError as error:
        raise LinkError(f"untrusted certificate: {error.verify_message}") from None
    except OSError as error:
        hint = "check the URL's scheme and port, and the client certificate"
        raise LinkError(f"the TLS handshake failed ({in_words(error)}): {hint}") from None


def tls_context(settings: Mqtt) -> ssl.SSLContext:
    """Load the certificates. Each connection does so, so a renewed one needs no restart."""
    try:
        context = verifying_context(settings.ca_file)
    except OSError as error:
        raise LinkError(f"cannot use mqtt.ca_file {settings.ca_file}: {in_words(error)}") from None
    if settings.cert_file:
        try:
            # Without a password, OpenSSL would prompt on the terminal if the key is encrypted.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            raise LinkError(
                f"cannot use mqtt.cert_file {settings.cert_file} with mqtt.key_file, "
                f"which must not be encrypted: {in_words(error)}"
            ) from None
    return context


def _close(sock: Socket) -> None:
    sock.close()


class Wire:
    """A socket on the event loop, buffered in both directions.

    `consume` receives the unread input. It either removes one message from the front and returns
    True, or returns False to wait for more input, or raises an exception to close the wire.

    `on_lost` is called once, with the exception that closed the wire.
    """

    def __init__(
        self,
        sock: Socket,
        consume: Callable[[bytearray], bool],
        on_lost: Callable[[Exception], None],
    ) -> None:
        self.open = True
        self.paused = False
        self.alive = True  # Set at each sign of life from the peer. The keepalive clears it.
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
        """Send what is already buffered, and discard input until the peer hangs up."""
        self._consume = _discard
        self.resume()
        self._finished = True
        self.flush()

    def write(self, data: bytes | bytearray) -> None:
        """Send the first write of a loop iteration at once, and the later ones together."""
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
            # A WebSocket returns 0 until its whole frame has been sent.
            while self._output and (sent := self._socket.send(self._output[:CHUNK])):
                del self._output[:sent]
        except _NOT_NOW:
            pass
        except OSError as error:
            # The broker may have sent a reason before it hung up, so read once more.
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
        # The selector cannot see data that waits in our buffer or in the TLS buffer.
        if not self._read_due:
            self._read_due = True
            self._loop.call_soon(self._read)

    def _read(self) -> None:
        self._read_due = False
        more = True
        unread = self._input
        stop = perf_counter() + SLICE
        try:
            while not self.paused:
                if not (unread and self._consume(unread)):
                    if not more:
                        break
                    more = self._refill()
                if perf_counter() > stop:
                    self.alive |= bool(unread)  # We are the slow side, so the peer is not silent.
                    self._read_soon()
                    break
        except Exception as error:
            self.close(error)

    def _refill(self) -> bool:
        """Read from the socket, and return whether more data may be waiting."""
        try:
            if not (data := self._socket.recv(CHUNK)):
                raise ConnectionAbortedError
        except _NOT_NOW:
            # A WebSocket also raises this after a control frame, even if data follows it.
            pending = getattr(self._socket, "pending", None)
            return bool(pending and pending())
        except OSError as error:
            raise from_socket(error) from None
        self.alive = True
        self._input += data
        # A plain socket returns all that it has. TLS and WebSockets stop at the end of a frame.
        return len(data) == CHUNK or type(self._socket) is not socket.socket

    def _end_turn(self) -> None:
        self._flush_due = False
        self.flush()

    def _on_writable(self) -> None:
        self.alive = True  # On a slow link, pings wait behind a long upload.
        self._congested = False
        self._loop.remove_writer(self._fd)
        self.flush()


def _discard(unread: bytearray) -> bool:
    unread.clear()
    return True
