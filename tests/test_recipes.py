"""Each recipe from end to end. Only addresses and lengths of time differ from the files."""

import json
import subprocess
import time

import pytest

from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.daemon import Daemon
from tests.support.programs import require, wait_for
from tests.support.recipes import Builds, Cloudflare, add_secrets, recipe
from tests.support.web import WebServer
from tests.support.webhook import Hooked, signed


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def client(broker):
    with Client(broker.port) as client:
        yield client


def done(daemon, count):
    wait_for(lambda: daemon.metric("tarry_deliveries_total", outcome="done") >= count)
    status = daemon.status()
    return status["outbox"] == 0 and not any(it["pending"] for it in status["streams"].values())


def test_github_pushes_rebuild_one_build_at_a_time(tmp_path):
    daemon, origin = Hooked(tmp_path, recipe("github-rebuild")), tmp_path / "origin"
    builds = Builds(daemon.folder)

    def git(*arguments):
        settings = ["-c", "user.name=t", "-c", "user.email=t@example.org"]
        command = [require("git"), "-C", origin, *settings, *arguments]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    def deliver(event, **payload):
        body = json.dumps(payload | {"repository": {"full_name": "acme/site"}}).encode()
        headers = {"Content-Type": "application/json", "X-GitHub-Event": event, **signed(body)}
        assert daemon.post("/github/push", body, headers).status == 202

    def push():
        git("commit", "--allow-empty", "-m", "change")
        head = git("rev-parse", "HEAD")
        deliver("push", ref="refs/heads/main", after=head, deleted=False, commits=[{"id": head}])
        return head

    require("make")
    origin.mkdir()
    (origin / "Makefile").write_text(
        "all:\n\tgit log -1 --format='\"%H\"' | (cd .. && sh build.sh)\n"
    )
    git("init", "-b", "main")
    git("add", ".")
    git("commit", "-m", "start")
    git("clone", origin, daemon.folder / "site")
    with daemon:
        deliver("ping", zen="Keep it logically awesome.", hook_id=1)
        deliver("push", ref="refs/heads/draft", deleted=False)
        deliver("push", ref="refs/tags/main", deleted=False)
        deliver("push", ref="refs/heads/main", deleted=True)
        first = push()
        assert builds.wait(1) == [first]
        *_, last = [push() for _ in range(5)]
        daemon.accepted(6)
        builds.finish()
        builds.wait(2)
        builds.finish()
        assert done(daemon, 2)
        assert daemon.metric("tarry_requests_total", outcome="filtered") == 4
    assert (builds.started, builds.overlapped) == ([first, last], False)


def test_cloudflare_gets_each_url_byte_for_byte_within_its_quota(tmp_path, broker, client):
    odd = ["https://a/b/", "https://a//b", "https://A/b/../c", "https://a/%2f?q=1+2&r=%C3%A9#x"]
    odd += ["https://a/é", "https://a/e\u0301", 'https://a/"\\', "https://a/b ", "https://a:443"]
    urls = odd + [f"https://example.com/{number}/" for number in range(440)]
    with Cloudflare(urls=100, calls=4, period=1, mishaps={2: 500}) as api:
        config = recipe("cloudflare-purge", ("https://api.cloudflare.com", api.url))
        daemon = Daemon(tmp_path, config, broker)
        add_secrets(daemon.folder)
        with daemon:
            lists = [urls[first : first + 70] for first in range(169, len(urls), 70)]
            client.publish_many(("purge", {"url": it}) for it in [*urls[:169], *lists])
            wait_for(lambda: len(api.purged) >= len(urls))
    assert (sorted(api.purged), api.broken) == (sorted(urls), [])


def test_ntfy_gets_one_digest_of_zigbee2mqtts_alerts(tmp_path, broker, client):
    alerts = [
        ("Front door", {"battery": 100, "contact": False, "linkquality": 87, "voltage": 3045}),
        ("kitchen/Küche sensor", {"battery": 12, "humidity": 44.72, "temperature": 27.34}),
        ("kitchen/Küche sensor", {"battery": 9.5, "humidity": 44.7, "temperature": 27.3}),
        ("Shed window", {"battery": 0, "battery_low": True, "contact": False}),
        ("0x00158d0007ef997c", {"battery": None, "battery_low": True, "smoke": False}),
    ]
    others = [
        ("Back door", {"battery": 20, "battery_low": False, "contact": True}),
        ("Hall lamp", {"state": "ON", "brightness": 215, "color_temp": 325}),
        ("Hall lamp/set", {"state": "OFF"}),
        ("Hall lamp/set/state", "ON"),
        ("Wall switch/action", "single"),
        ("Front door/get", {"battery": ""}),
        ("Front door/availability", {"state": "online"}),
        ("bridge/state", {"state": "online"}),
        ("bridge/logging", {"level": "info", "message": "MQTT publish", "namespace": "z2m:mqtt"}),
        ("bridge/devices", [{"friendly_name": "Front door", "power_source": "Battery"}]),
    ]
    answer = json.dumps({"id": "hwQ2YpKdmg", "event": "message"}).encode()
    with WebServer(lambda call: (200, {}, answer)) as ntfy:
        changes = ("https://ntfy.sh", ntfy.url), ("mqtt://localhost:1883", broker.url)
        with Daemon(tmp_path, recipe("zigbee-digest", *changes), broker) as daemon:
            client.publish_many((f"zigbee2mqtt/{name}", it) for name, it in others + alerts)
            daemon.accepted(len(alerts))
            client.publish("tarry/tarry/control", {"op": "flush"})
            assert done(daemon, 1)
            assert daemon.metric("tarry_requests_total", outcome="filtered") == len(others)
    [call] = ntfy.calls
    assert call.target == "/YOUR_SECRET_TOPIC"
    assert call.body.decode().splitlines() == [
        "zigbee2mqtt/Front door: open",
        "zigbee2mqtt/kitchen/Küche sensor: battery 9.5%",
        "zigbee2mqtt/Shed window: open battery 0%",
        "zigbee2mqtt/0x00158d0007ef997c: battery low",
    ]
    assert '"warning"' not in daemon.log, daemon.log
    assert "YOUR_SECRET_TOPIC" not in daemon.log


def test_no_digest_is_too_long_for_ntfy(tmp_path, broker, client):
    names = [
        f"{'датчик в большой комнате на втором этаже'[:39]}{number:02}" for number in range(40)
    ]
    longest = [f"{number:02}{'🚪' * length}" for length in (58, 500) for number in range(14)]
    alerts = [(it, {"contact": False, "battery": 9.5}) for it in names]
    alerts[:0] = [(it, {"contact": False, "battery": -1.2345e300}) for it in longest]
    with WebServer() as ntfy:
        changes = ("https://ntfy.sh", ntfy.url), ("mqtt://localhost:1883", broker.url)
        with Daemon(tmp_path, recipe("zigbee-digest", *changes), broker) as daemon:
            client.publish_many((f"zigbee2mqtt/{name}", it) for name, it in alerts)
            daemon.accepted(len(alerts))
            client.publish("tarry/tarry/control", {"op": "flush"})
            assert done(daemon, 5)
    assert max(len(it.body) for it in ntfy.calls) <= 4_096
    lines = [line for it in ntfy.calls for line in it.body.decode().splitlines()]
    assert lines[len(longest) :] == [f"zigbee2mqtt/{it}: open battery 9.5%" for it in names]


def test_a_chatty_sensor_is_thinned_to_its_bare_values(tmp_path, broker, client):
    client.subscribe("thinned/#")
    with Daemon(tmp_path, recipe("thin-sensor", ('"10s"', '"2s"')), broker):
        began = time.time()
        values = ["61.50", *map(str, range(200)), "1234E567"]
        client.publish_many(("sensors/boiler/temperature", it) for it in values)
        client.publish("sensors/roof/wind", '{"speed": 3.0}')
        first, other, latest = client.wait(3)
    assert [(it.topic, it.payload) for it in (first, other, latest)] == [
        ("thinned/boiler/temperature", b"61.50"),
        ("thinned/roof/wind", b'{"speed": 3.0}'),
        ("thinned/boiler/temperature", b"1234E567"),
    ]
    assert latest.time - began >= 2


def test_the_robot_gets_its_next_trip_once_it_has_docked(tmp_path, client, broker):
    def call(corridor, name, room):
        client.publish(f"ward/{corridor}/call", {"id": name, "room": room, "urgent": True})

    client.subscribe("ward/+/robot/trip")
    client.publish("ward/east/robot/docked", "docked", retain=True)  # from its last trip
    with Daemon(tmp_path, recipe("corridor-robot"), broker) as daemon:
        call("east", "c1", "pharmacy")
        client.wait(1)
        for name, room in [("c2", "room-2"), ("c2", "room-2"), ("c3", "room-1")]:
            call("east", name, room)
        call("west", "w1", 7)
        assert client.wait(2)[1].topic == "ward/west/robot/trip"
        client.publish("ward/east/robot/docked", "docked")
        trip = client.wait(3)[2].json()
        for corridor in ("east", "west"):
            client.publish(f"ward/{corridor}/robot/docked")
        assert done(daemon, 3)
    assert (trip["reason"], trip["service"]) == ("busy", {"reach": 21})
    assert [it["id"] for it in trip["requests"]] == ["c2", "c3"]
    assert len(client.messages) == 3
