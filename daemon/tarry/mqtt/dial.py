"""Open a socket to the broker, in a way that can be cancelled at any step.

aiomqtt would do this in the loop's executor, whose threads hold up the exit of the process for
as long as a name server or a handshake hangs.
"""

import asyncio
import socket
import ssl
from contextlib import suppress

import anyio
from paho.mqtt.client import WebsocketConnectionError, _WebsocketWrapper

from tarry.config.settings import Address, Mqtt
from tarry.mqtt.failures import LinkError, from_socket, in_words
from tarry.mqtt.tls import verifying_context
from tarry.tasks import in_thread

Socket = socket.socket | _WebsocketWrapper


async def dial(settings: Mqtt, patience: float) -> Socket:
    """A non-blocking socket, past its TLS and WebSocket handshakes."""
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
    """Read for each connection, so that renewed certificates need no restart."""
    try:
        context = verifying_context(settings.ca_file)
    except OSError as error:
        raise LinkError(f"cannot use mqtt.ca_file {settings.ca_file}: {in_words(error)}") from None
    if settings.cert_file:
        try:
            # Without a password, OpenSSL would ask the terminal for that of an encrypted key.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            raise LinkError(
                f"cannot use mqtt.cert_file {settings.cert_file} with mqtt.key_file, "
                f"which must not be encrypted: {in_words(error)}"
            ) from None
    return context


def _close(sock: Socket) -> None:
    sock.close()
