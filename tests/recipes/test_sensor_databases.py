"""config/sensor-databases.toml, with a real PostgreSQL and a real InfluxDB."""

import json
import signal
import subprocess
import tomllib
import urllib.request
from decimal import Decimal
from urllib.parse import unquote, urlencode

from deploy.cluster.servers import Server
from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.daemon import Daemon
from tests.support.postgres import new_database, server, sql
from tests.support.programs import free_port, require, wait_for
from tests.support.recipes import recipe

SENSORS = [
    "boiler", "living room", "a,b=c", 'say "hi"', "'); drop table readings; --", "котёл",
    "ends in \\", "\\.", "x value=1 1", "\\ ,\\N",
]  # fmt: skip
VALUES = ["21", "21", "-0.5", "1.5e3", "1e-7"]


class Influx(Server):
    """InfluxDB on loopback, with its usage reports off and one database."""

    def __init__(self, folder):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        config = folder / "influxdb.conf"
        config.write_text(f"""
            reporting-disabled = true
            reporting-enabled = false
            bind-address = "127.0.0.1:{free_port()}"
            [meta]
            dir = "{folder}/meta"
            [data]
            dir = "{folder}/data"
            wal-dir = "{folder}/wal"
            [monitor]
            store-enabled = false
            [http]
            bind-address = "127.0.0.1:{port}"
        """)
        super().__init__(folder / "influxd.log", [require("influxd"), "-config", config])

    def start(self):
        super().start()
        self.until(lambda: self.query("create database sensors"))
        return self

    def query(self, text):
        form = urlencode({"db": "sensors", "epoch": "u", "q": text}).encode()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.url}/query", form, timeout=30) as response:
            [result] = json.load(response)["results"]
        return [row for series in result.get("series", ()) for row in series["values"]]


def test_every_reading_reaches_both_databases_across_an_outage_of_each(tmp_path):
    require("psql")
    url, sent = new_database(), []
    [table] = (it[1:] for it in recipe("sensor-databases").splitlines() if "create table" in it)
    sql(url, table)

    def publish():
        readings = [(f"sensors/{name}", value) for name in SENSORS for value in VALUES]
        client.publish_many([*readings, ("sensors/boiler", "unavailable")])
        sent.extend((topic, Decimal(value)) for topic, value in readings)

    def in_postgres():
        time = "(extract(epoch from time) * 1000000)::bigint"
        return sql(url, f"select {time}, sensor, value from readings order by time")

    def in_influx():
        rows = influx.query("select sensor, value from readings")
        return [(time, unquote(sensor), Decimal(str(value))) for time, sensor, value in rows]

    def retried(stream):
        return daemon.metric("tarry_deliveries_total", stream=stream, outcome="retried")

    with Influx(tmp_path) as influx, Mosquitto(tmp_path) as broker, Client(broker.port) as client:
        addresses = ("postgresql:///sensors", url), ("http://localhost:8086", influx.url)
        config = recipe("sensor-databases", *addresses, ('"5s"', '"200ms"'))
        with Daemon(tmp_path, config, broker) as daemon:
            server().stop()
            try:
                publish()
                wait_for(lambda: len(in_influx()) == len(sent) and retried("postgres"))
            finally:
                server().start()
            influx.stop(signal.SIGTERM)
            publish()
            wait_for(lambda: len(in_postgres()) == len(sent) and retried("influx"), 60)
            influx.start()
            wait_for(lambda: len(in_influx()) == len(sent), 60)
            assert daemon.metric("tarry_deliveries_total", outcome="failed") == 0
        rows = in_postgres()
        assert [(sensor, value) for _, sensor, value in rows] == sent
        assert in_influx() == rows
    assert len({time for time, _, _ in rows}) == len(sent)


def test_a_repeated_command_adds_no_rows():
    url = new_database()
    config = recipe("sensor-databases", ("postgresql:///sensors", url))
    [table] = (it[1:] for it in config.splitlines() if "create table" in it)
    sql(url, table)
    command = tomllib.loads(config)["streams"]["postgres"]["run"]
    for _ in range(2):
        subprocess.run(command, input=b'2026-01-01T00:00:00Z,"a",1\n', check=True, timeout=30)
    assert sql(url, "select count(*) from readings") == [(1,)]
