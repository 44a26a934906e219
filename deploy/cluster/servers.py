"""PostgreSQL and NATS as child processes on loopback, for a trial cluster and for the tests."""

import os
import pwd
import re
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import anyio
import psycopg

from tarry.config.settings import Address, Mqtt
from tarry.errors import TarryError
from tarry.mqtt import connect
from tarry.mqtt.embedded import server_program

HERE = Path(__file__).parent
PATIENCE = 60  # seconds


class Server:
    """A child process that runs for the duration of a `with` block."""

    def __init__(self, log: Path, command: Sequence[object], **options: Any) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self._log = log
        self._command = [str(part) for part in command]
        self._options = options

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def pid(self) -> int:
        assert self.process
        return self.process.pid

    @property
    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def start(self) -> Self:
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log, **self._options)
        return self

    def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        if self.process:
            self.process.send_signal(how)
            self.process.wait(PATIENCE)

    def until(self, trial: Callable[[], object]) -> None:
        """Call `trial` repeatedly until it returns without an error."""
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                trial()
                return
            except Exception as error:
                if not self.process or self.process.poll() is not None:
                    last = "\n".join(self.log.splitlines()[-5:])
                    raise TarryError(f"{self._log.stem} has stopped:\n{last}") from None
                if time.monotonic() > deadline:
                    raise TarryError(f"{self._log.stem} is not ready: {error}") from None
            time.sleep(0.05)


class Postgres(Server):
    """A new server in a temporary folder, which is deleted on exit. `settings` are name=value."""

    def __init__(self, port: int, *settings: str) -> None:
        if not (programs := postgres_programs()):
            raise TarryError("cannot find initdb: install the PostgreSQL server")
        self.port = port
        self.password = secrets.token_hex(12)
        self._initdb = programs / "initdb"
        self._folder = Path(tempfile.mkdtemp(prefix="tarry-postgres-"))
        options: dict[str, Any] = {"cwd": self._folder}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            nobody = pwd.getpwnam("nobody")
            options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            os.chown(self._folder, nobody.pw_uid, nobody.pw_gid)
        settings = ("listen_addresses=127.0.0.1", "unix_socket_directories=", *settings)
        command = [programs / "postgres", "-D", "data", "-p", port, *(f"--{s}" for s in settings)]
        super().__init__(self._folder / "postgres.log", command, **options)

    def __enter__(self) -> Self:
        try:
            (self._folder / "password").write_text(self.password)
            (self._folder / "password").chmod(0o644)  # the folder is private
            flags = "-U tarry -A scram-sha-256 --pwfile password -E UTF8 --no-locale --no-sync"
            made = subprocess.run(
                [self._initdb, *flags.split(), "data"], capture_output=True, **self._options
            )
            if made.returncode:
                raise TarryError(f"initdb failed: {made.stderr.decode(errors='replace')}")
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self._folder)

    def url(self, database: str = "postgres") -> str:
        return f"postgresql://tarry:{self.password}@127.0.0.1:{self.port}/{database}"

    def start(self) -> Self:
        super().start()
        self.until(lambda: psycopg.connect(self.url()).close())
        return self

    def stop(self, how: signal.Signals = signal.SIGQUIT) -> None:
        """Stop the server. The default, SIGQUIT, acts like a crash and writes no checkpoint."""
        super().stop(how)


class NatsNode(Server):
    """A NATS node. It uses nats.conf if `route` is one of `routes`, and otherwise edge.conf."""

    def __init__(self, folder: Path, port: int, route: int, routes: Sequence[int]) -> None:
        self.port = port
        self.url = f"mqtt://127.0.0.1:{port}"
        self._stores = route in routes
        name = f"nats-{routes.index(route) + 1}" if self._stores else "edge"
        values: Mapping[str, object] = {
            "NODE_NAME": name,
            "STORE_DIR": folder / name,
            "MQTT_LISTEN": f"127.0.0.1:{port}",
            "ROUTE_LISTEN": f"127.0.0.1:{route}",
            **{f"ROUTE_{n}": f"nats://127.0.0.1:{it}" for n, it in enumerate(routes, 1)},
        }
        super().__init__(
            folder / f"{name}.log",
            [server_program(), "--config", HERE / ("nats.conf" if self._stores else "edge.conf")],
            env=os.environ | {key: f'"{value}"' for key, value in values.items()},
        )

    def wait(self) -> None:
        """Wait until the node accepts a message, which needs the nodes to have elected a leader."""
        settings = Mqtt(address=Address("127.0.0.1", self.port), protocol="3.1.1")

        async def trial() -> None:
            if self._stores and not re.search("cluster (new )?metadata leader", self.log):
                raise TarryError("the nodes have no leader")  # a login would hang for 5 s
            async with connect(settings, client_id=f"trial-{secrets.token_hex(4)}") as connection:
                await connection.publish("trial", b"")

        self.until(lambda: anyio.run(trial))


def postgres_programs() -> Path | None:
    """The folder that contains initdb, which Debian does not put on PATH."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return Path(found).resolve().parent if found else None
