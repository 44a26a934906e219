"""A TCP proxy on loopback that misbehaves on request."""

import socket
import threading
from contextlib import suppress

from tests.support.programs import free_port

_ALL = None


class Proxy:
    """Stands before the broker on `target_port`. Point clients at `.port` or `.url`.

    Each fault applies to every connection or, given an MQTT client id, to that client's alone
    (over plain MQTT). The daemon reads as `<client_id>` and publishes as `<client_id>-out`.
    `.seen` lists the client id of every connection so far.
    """

    def __init__(self, target_port):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.seen = []
        self._target = ("127.0.0.1", target_port)
        self._changed = threading.Condition()
        self._stalled = set()  # of (client id, direction)
        self._refused = set()
        self._sockets = {}  # each open one, and its client id

    def __enter__(self):
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._closing = False
        self._acceptor = _spawn(self._accept)
        return self

    def __exit__(self, *_):
        self._closing = True
        socket.create_connection(("127.0.0.1", self.port)).close()  # wakes the acceptor
        self._acceptor.join()
        self._listener.close()
        self.refuse()
        self.cut()

    def stall(self, client_id=_ALL, *, only=None):
        """Hold all bytes back without closing, on new connections too, until `resume`.

        `only="up"` holds just those for the broker, and `only="down"` those for the client.
        """
        with self._changed:
            self._stalled |= {(client_id, way) for way in ([only] if only else ["up", "down"])}

    def refuse(self, client_id=_ALL):
        """Hang up on new connections until `resume`. Those already open go on."""
        with self._changed:
            self._refused.add(client_id)

    def resume(self, client_id=_ALL):
        """Undo `stall` and `refuse`: this client's, or all of them."""
        with self._changed:
            self._stalled = {each for each in self._stalled if client_id not in (_ALL, each[0])}
            self._refused = {each for each in self._refused if client_id not in (_ALL, each)}
            self._changed.notify_all()

    def cut(self, client_id=_ALL):
        """Close the open connections. What a stall was holding back is lost."""
        with self._changed:
            self._drop([s for s, owner in self._sockets.items() if client_id in (_ALL, owner)])

    def _drop(self, sockets):
        with self._changed:
            for sock in sockets:
                self._sockets.pop(sock, None)
                with suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)
            self._changed.notify_all()

    def _accept(self):
        while True:
            client, _ = self._listener.accept()
            if self._closing:
                return client.close()
            with self._changed:
                self._sockets[client] = ""
            _spawn(self._serve, client)

    def _serve(self, client):
        with client, socket.socket() as broker:
            with suppress(OSError):
                hello = client.recv(65536)
                client_id = _client_id(hello)
                with self._changed:
                    self.seen.append(client_id)
                    if self._refused & {_ALL, client_id} or client not in self._sockets:
                        raise ConnectionRefusedError
                    broker.connect(self._target)
                    self._sockets[client] = self._sockets[broker] = client_id
                down = _spawn(self._pump, broker, client, client_id, "down")
                self._pump(client, broker, client_id, "up", hello)
                down.join()
            self._drop([client, broker])

    def _pump(self, source, sink, client_id, way, data=b""):
        def may_pass():
            return source not in self._sockets or not self._stalled & {
                (_ALL, way),
                (client_id, way),
            }

        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            while True:
                with suppress(ConnectionResetError):
                    data = data or source.recv(65536)
                with self._changed:
                    self._changed.wait_for(may_pass)  # a stall hides a hang-up too
                    if not data or source not in self._sockets:
                        break
                sink.sendall(data)
                data = b""
        self._drop([source, sink])


def _spawn(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


def _client_id(connect):
    """The client id in a CONNECT packet, or "" if this is something else."""
    name = connect.find(b"\0\4MQTT", 0, 11)
    if name < 0:
        return ""
    at = name + 10  # past the name, version, flags and keepalive
    if connect[name + 6] == 5:
        at += 1 + connect[at]  # properties, of under 128 bytes
    return connect[at + 2 : at + 2 + int.from_bytes(connect[at : at + 2])].decode()
