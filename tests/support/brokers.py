"""Real brokers, each on a port and in a folder of its own."""

import json
import os
import secrets
import shutil
import signal
import subprocess
from pathlib import Path

from tarry.config.settings import Address, Broker, Secret
from tests.support.programs import absent, free_port, require, wait_for

DEPLOY = Path(__file__).parents[2] / "deploy" / "mosquitto"
_USR = Path("/usr")


class ChildBroker:
    """Entering starts it and leaving ends it. It keeps `.port` and `.url` across restarts."""

    _PATIENCE = 30

    def __init__(self, folder, name, scheme="mqtt"):
        self.port = free_port()
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        self.folder = Path(folder) / f"{name}-{self.port}"
        self.state = self.folder / "state"
        self.folder.mkdir(parents=True)
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    @property
    def log(self):
        """All that the broker has logged, over all its runs."""
        return (self.folder / "log").read_text(errors="replace")

    def start(self):
        """Start, and wait until it listens."""
        self.state.mkdir(exist_ok=True)
        with (self.folder / "log").open("ab") as log:
            starts = self.log.count(self._READY)
            self.process = subprocess.Popen(self._command(), stdout=log, stderr=log)
        try:
            wait_for(
                lambda: self.log.count(self._READY) > starts or self.process.poll() is not None,
                self._PATIENCE,
            )
            assert self.process.poll() is None, self.log
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self):
        """Stop cleanly, so that sessions are saved."""
        if self.process:
            self.process.terminate()
            self.process.wait(30)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait(30)

    def restart(self, keep_state=True):
        """Stop if running, and start again, with or without sessions and retained messages."""
        self.stop()
        if not keep_state:
            shutil.rmtree(self.state)
        self.start()


class Mosquitto(ChildBroker):
    """Mosquitto on the config that Tarry ships.

    lines:        config lines, such as "max_inflight_messages 20"; each replaces the shipped one
    users:        {name: password}; without it anyone may connect
    acl:          the text of an ACL file, or its path, such as DEPLOY / "acl"
    subscribable: the only filters that it grants; an ACL file never refuses a subscription
    tls:          serve TLS; `.ca_file` verifies it
    certified:    with TLS, demand a client certificate; `.cert_file` and `.key_file` are one
    websocket:    serve WebSockets

    `.url` and `.port` are that listener. `.plain_port` always takes plain MQTT.
    """

    _READY = " running\n"

    def __init__(
        self,
        folder,
        *lines,
        users=None,
        acl=None,
        subscribable=None,
        tls=False,
        certified=False,
        websocket=False,
    ):
        self._program = require("mosquitto")
        tls = tls or certified
        super().__init__(folder, "mosquitto", ("ws" if websocket else "mqtt") + "s" * tls)
        self.plain_port = free_port() if tls or websocket else self.port
        self.ca_file = self.cert_file = self.key_file = None

        local = {
            "persistence_location": f"{self.state}/",
            "allow_anonymous": "false" if users else "true",
            "password_file": users and self._write_passwords(users),
            "acl_file": acl
            and self._write("acl", acl.read_text() if isinstance(acl, Path) else acl),
            "user": os.getuid() == 0 and "root",  # or it turns into one who cannot read the folder
            "listener": f"{self.plain_port} 127.0.0.1",
        }
        replaced = {*local, *(line.split()[0] for line in lines)}
        shipped = (DEPLOY / "mosquitto.conf").read_text().splitlines()
        config = [line for line in shipped if line.partition(" ")[0] not in replaced]
        config += [f"{key} {value}" for key, value in local.items() if value]
        config += lines
        config += self._write_rules(subscribable) if subscribable else []
        if self.plain_port != self.port:
            config += [f"listener {self.port} 127.0.0.1"]
            config += ["protocol websockets", "socket_domain ipv4"] * websocket
            config += self._write_certificates(certified) if tls else []
        self.config = self._write("mosquitto.conf", "\n".join(config) + "\n")

    def change_acl(self, text):
        """Load another ACL file, keeping the connections."""
        self._write("acl", text)
        self.process.send_signal(signal.SIGHUP)

    def _command(self):
        return [self._program, "-c", self.config]

    def _write(self, name, text):
        path = self.folder / name
        path.touch(0o600)
        path.write_text(text)
        return path

    def _write_passwords(self, users):
        path = self._write("passwords", "")
        for user in users.items():
            subprocess.run([require("mosquitto_passwd"), "-b", path, *user], check=True)
        return path

    def _write_rules(self, subscribable):
        name = "mosquitto_dynamic_security.so"
        plugins = [it for at in ("lib*", "lib/*", "local/lib") for it in _USR.glob(f"{at}/{name}")]
        if not plugins:
            absent("Mosquitto's dynamic security plugin")
        acls = [{"acltype": "subscribePattern", "topic": it, "allow": True} for it in subscribable]
        rules = {
            "defaultACLAccess": {
                "subscribe": False,
                "publishClientSend": True,
                "publishClientReceive": True,
            },
            "roles": [{"rolename": "reader", "acls": acls}],
            "groups": [{"groupname": "all", "roles": [{"rolename": "reader"}]}],
            "clients": [],
            "anonymousGroup": "all",
        }
        path = self._write("rules.json", json.dumps(rules))
        return [f"plugin {plugins[0]}", f"plugin_opt_config_file {path}"]

    def _write_certificates(self, certified):
        import trustme

        def write(name, pem):
            return self._write(name, pem.bytes().decode())

        authority = trustme.CA()
        self.ca_file = write("ca.pem", authority.cert_pem)
        server = write(
            "server.pem", authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
        )
        config = [f"cafile {self.ca_file}", f"certfile {server}", f"keyfile {server}"]
        if certified:
            client = authority.issue_cert("client.example")
            self.cert_file = write("client.pem", client.cert_chain_pems[0])
            self.key_file = write("client.key", client.private_key_pem)
            config.append("require_certificate true")
        return config


class Nats(ChildBroker):
    """The embedded broker's server and config, run apart from any daemon. It speaks 3.1.1 only,
    and resends to every client as soon as the embedded broker does to Tarry.

    users: {name: password} for one user; without it anyone may connect
    """

    _READY = "Listening for MQTT clients"

    def __init__(self, folder, *, users=None):
        super().__init__(folder, "nats")
        self.plain_port = self.port
        [(username, password)] = (users or {None: None}).items()
        self._settings = Broker(
            listen=Address("127.0.0.1", self.port),
            username=username,
            password=password and Secret(password),
        )

    def _command(self):
        from tarry.mqtt.ack_wait import SHORT
        from tarry.mqtt.embedded import server_program, write_config

        config = write_config(self._settings, self.state, secrets.token_hex(), ack_wait=SHORT)
        return [server_program(), "--config", config]
