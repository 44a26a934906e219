"""A daemon with its webhook on, and senders that are not Tarry's own."""

import hmac
import http.client
import socket
import subprocess
from contextlib import closing

from tests.support.daemon import Daemon
from tests.support.programs import free_port, require

TOKEN = "It's a Secret to Everybody"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


def signed(body, token=TOKEN):
    digest = hmac.new(token.encode(), body, "sha256").hexdigest()
    return {"X-Hub-Signature-256": f"sha256={digest}"}


class Hooked(Daemon):
    """Its token is in the file webhook-token, for a config that names it."""

    def __init__(self, folder, config, broker=None, **options):
        self.hook_port = free_port()
        self.hook = f"http://127.0.0.1:{self.hook_port}"
        listen = f"127.0.0.1:{self.hook_port}"
        super().__init__(folder, config, broker, TARRY_WEBHOOK_LISTEN=listen, **options)
        (self.folder / "webhook-token").write_text(TOKEN + "\n")

    def post(self, path, body=b"", headers=BEARER, method="POST"):
        """The answer, with its body as `.text`."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.hook_port, 30)) as connection:
            connection.request(method, path, body, headers)
            answer = connection.getresponse()
            answer.text = answer.read().decode()
        return answer

    def curl(self, path, *arguments, stdin=b""):
        """The status that curl got."""
        quiet = ["-q", "-s", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}"]
        command = [require("curl"), *quiet, *arguments, self.hook + path]
        return int(subprocess.run(command, input=stdin, capture_output=True, timeout=30).stdout)

    def dial(self, data=b""):
        """A raw connection, on which `data` has been sent."""
        connection = socket.create_connection(("127.0.0.1", self.hook_port), 30)
        connection.sendall(data)
        return connection
