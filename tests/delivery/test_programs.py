"""A real daemon that runs programs: through an outage, on BusyBox, and as process 1."""

import json
import os
import signal

import psutil

from deploy.cluster.servers import Postgres, postgres_programs
from tests.support.clients import Client
from tests.support.daemon import TARRY, Daemon
from tests.support.postgres import sql
from tests.support.programs import absent, free_port, gone, require, wait_for


def config(**keys):
    keys = {"subscribe": "in/#", "policy": "immediate", "max_wait": "1m"} | keys
    return "[streams.s]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())


def unshare(*arguments):
    """The start of a command that runs in namespaces of its own."""
    if os.geteuid():
        absent("root's right to make namespaces")
    return (require("unshare"), *arguments)


def test_every_row_reaches_postgresql_after_an_outage(tmp_path, broker, client):
    def send(numbers):
        client.publish_many(("in/a", str(number)) for number in numbers)

    def rows():
        return [number for (number,) in sql(postgres.url(), "SELECT n FROM readings ORDER BY n")]

    if not postgres_programs():
        absent("PostgreSQL")
    with Postgres(free_port(), "fsync=off", "shared_buffers=16MB") as postgres:
        sql(postgres.url(), "CREATE TABLE readings (n integer)")
        stream = config(
            run=[require("psql"), "-X", postgres.url(), "-c", r"\copy readings FROM pstdin"],
            body='join(`"\\n"`, requests[].to_string(payload))',
            retry_on=[2],  # This is psql's exit code for a bad connection.
        )
        with Daemon(tmp_path, stream, broker) as daemon:
            send(range(10))
            wait_for(lambda: len(rows()) == 10 and not daemon.status()["streams"]["s"]["in_flight"])
            postgres.stop(signal.SIGINT)
            send(range(10, 50))
            wait_for(lambda: daemon.metric("tarry_deliveries_total", outcome="retried") >= 2)
            send(range(50, 100))
            postgres.start()
            wait_for(lambda: len(rows()) >= 100, 60)
            assert rows() == list(range(100))
            assert daemon.metric("tarry_deliveries_total", outcome="failed") == 0


def test_a_stop_waits_for_a_program_to_clean_up(tmp_path, broker, client):
    script = "trap 'sleep 2; rm lock; exit' TERM; touch lock; sleep 60 & wait"
    with Daemon(tmp_path, config(run=["sh", "-c", script], stop_timeout="1h"), broker) as daemon:
        client.publish("in/a")
        wait_for((daemon.folder / "lock").exists)
        daemon.reload(config(run=["sh", "-c", script]))  # A running program keeps its own time.
        assert daemon.stop() == 0
        assert not (daemon.folder / "lock").exists()


def test_a_stubborn_program_is_killed_where_the_shell_is_busybox(tmp_path, broker, client):
    def running():
        file = daemon.folder / "pids"
        pids = wait_for(lambda: file.exists() and file.read_text().split())
        file.unlink()
        return [psutil.Process(int(pid)) for pid in pids]

    script = """
        sh --help 2>shell
        trap '' TERM; sleep 60 & echo $$ $! > pids.new; mv pids.new pids; wait
    """
    swap = f'mount --bind {require("busybox")} /bin/sh && exec "$@"'
    command = (*unshare("--mount"), "bash", "-c", swap, "bash", *TARRY)
    stream = config(run=["/bin/sh", "-c", script], stop_timeout="100ms")
    with Daemon(tmp_path, stream, broker, command=command) as daemon:
        client.publish("in/a")
        first = running()
        assert "BusyBox" in (daemon.folder / "shell").read_text()
        daemon.kill()
        wait_for(lambda: gone(first))
        daemon.start()
        second = running()
        assert daemon.stop() == 0
        assert gone(second)


def test_as_process_1_it_reaps_orphans_and_obeys_signals(tmp_path):
    script = "setsid sh -c 'touch detached; until [ -e go ]; do sleep 0.01; done' & exit 3"
    command = (*unshare("--pid", "--mount-proc", "--kill-child"), *TARRY)
    with Daemon(tmp_path, config(run=["sh", "-c", script]), command=command) as daemon:
        [init] = psutil.Process(daemon.process.pid).children()
        [served] = init.children()
        with Client(daemon.port) as client:
            client.publish("in/a")
        wait_for(lambda: '"exit 3"' in daemon.log)  # The reaper has not taken the exit status.
        wait_for((daemon.folder / "detached").exists)
        assert len(init.children()) == 2
        (daemon.folder / "go").touch()
        wait_for(lambda: init.children() == [served])

        init.send_signal(signal.SIGHUP)
        wait_for(lambda: '"reloaded"' in daemon.log)
        init.terminate()
        assert daemon.process.wait(30) == 0
        assert '"stopped"' in daemon.log

        daemon.file.write_text("broken")
        assert daemon.spawn().wait(30) == 78
