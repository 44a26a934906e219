"""A real HTTP server on loopback, which answers as a test says and keeps what it was sent."""

import json
import ssl
import threading
import time
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Call(NamedTuple):
    target: str
    headers: Message
    body: bytes
    time: float
    peer: tuple
    method: str = "POST"

    @property
    def json(self):
        return json.loads(self.body)


class WebServer(ThreadingHTTPServer):
    """Entering starts it and leaving ends it.

    answer:      takes a Call. Gives a status, (status, headers, body), or an iterator of raw bytes
    certificate: one from trustme, to serve TLS
    """

    request_queue_size = 256

    def __init__(self, answer=lambda call: 200, certificate=None, address=("127.0.0.1", 0)):
        super().__init__(address, _Handler)
        self.answer = answer
        self.calls = []
        self.closing = threading.Event()  # what an answer that hangs should wait for
        self.url = f"{'https' if certificate else 'http'}://{address[0]}:{self.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            certificate.configure_cert(context)
            self.socket = context.wrap_socket(self.socket, server_side=True)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        try:
            super().handle()
        except OSError:  # the client hung up
            return

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        call = Call(
            self.path, self.headers, body, time.monotonic(), self.client_address, self.command
        )
        self.server.calls.append(call)
        match self.server.answer(call):
            case int(status):
                self._send(status, {}, b"")
            case (status, headers, body):
                self._send(status, headers, body)
            case chunks:
                self.close_connection = True
                for chunk in chunks:
                    self.wfile.write(chunk)

    do_GET = do_HEAD = do_PUT = do_PATCH = do_DELETE = do_PURGE = do_POST

    def _send(self, status, headers, body):
        self.send_response_only(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
