"""Templates in a real daemon, with a real broker and HTTP server."""

import json

from tests.delivery.test_handlers import cli, counted, handled
from tests.support.daemon import Daemon
from tests.support.programs import wait_for
from tests.support.web import WebServer

LINES = "{% for r in requests %}{{ r.payload.name }}\n{% endfor %}"
BATCH_OF_THREE = {"policy": "window:1m", "max_requests": 3}


def test_a_bad_request_is_kept_across_a_kill_and_sent_after_a_fix(tmp_path, broker, client):
    def config(template):
        keys = {"post": server.url, "template": template, "headers.X-Count": "{{ count }}"}
        return handled(**keys, **BATCH_OF_THREE)

    def hang_the_first(_call):
        if len(server.calls) == 1:
            server.closing.wait()
        return 200

    with WebServer(hang_the_first) as server, Daemon(tmp_path, config(LINES), broker) as daemon:
        for payload in ('{"name": "Tür"}', "{}", '{"name": "{{ 7 * 7 }}"}'):
            client.publish("s/eu", payload)
        wait_for(lambda: server.calls)
        daemon.kill()
        daemon.start()
        counted(daemon, "done", 1)
        assert "r.payload.name is missing" in cli(daemon, "failed")

        daemon.reload(config(LINES.replace("name }}", "name | default('?') }}")))
        cli(daemon, "failed", "--retry", "all")
        counted(daemon, "done", 2)
    sent = [(it.body.decode(), it.headers["X-Count"]) for it in server.calls]
    assert sent == [("Tür\n{{ 7 * 7 }}\n", "2"), ("Tür\n{{ 7 * 7 }}\n", "2"), ("?\n", "1")]
    first, repeat, retried = (it.headers["Idempotency-Key"] for it in server.calls)
    assert first == repeat != retried


def test_other_streams_are_served_while_templates_run_away(tmp_path, broker, client):
    runaway = "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}"
    config = handled("slow", publish="never", template=runaway, cost="1s")
    table = {"template.text": LINES, "cost": "1s"}
    config += handled("quick", publish="out", **table, **BATCH_OF_THREE)
    client.subscribe("out")
    with Daemon(tmp_path, config, broker) as daemon:
        client.publish_many((f"slow/{key}", b"") for key in range(500))
        counted(daemon, "failed", 1)
        for payload in ('{"name": "a"}', "7", json.dumps({"name": '"b"'})):
            client.publish("quick/eu", payload)
        assert client.wait(1)[0].json() == {"text": 'a\n"b"\n'}
        assert daemon.metric("tarry_deliveries_total", stream="slow", outcome="failed") < 250
        assert daemon.stop() == 0
