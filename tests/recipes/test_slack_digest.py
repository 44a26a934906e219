"""config/slack-digest.toml, between Alertmanager-style webhooks and a mock of Slack's API."""

import json

import pytest

from tests.support.programs import wait_for
from tests.support.recipes import add_secrets, recipe
from tests.support.web import WebServer
from tests.support.webhook import Hooked


def slack(call):
    """Slack's chat.postMessage, which reports an error with status 200 too."""
    error = None
    if call.target != "/api/chat.postMessage":
        error = "unknown_method"
    elif call.headers["Authorization"] != "Bearer hunter2":
        error = "invalid_auth"
    elif call.headers.get_content_type() != "application/json":
        error = "invalid_post_type"
    elif call.json["channel"] != "#alerts":
        error = "channel_not_found"
    elif not call.json["text"]:
        error = "no_text"
    answer = {"ok": False, "error": error} if error else {"ok": True, "ts": "1.2"}
    return 200, {"Content-Type": "application/json"}, json.dumps(answer).encode()


def alert(name, status="firing", summary=None, **labels):
    return {
        "status": status,
        "labels": {"alertname": name, **labels},
        "annotations": {"summary": summary} if summary else {},
        "startsAt": "2026-12-21T09:00:00Z",
        "fingerprint": json.dumps([name, labels]),
    }


@pytest.fixture(scope="module")
def digest(tmp_path_factory):
    """A function that sends groups of alerts as Alertmanager does, and gives Slack's message."""
    with WebServer(slack) as server:
        config = recipe("slack-digest", ("https://slack.com", server.url))
        daemon = Hooked(tmp_path_factory.mktemp("slack"), config)
        add_secrets(daemon.folder)

        def send(*groups):
            before = len(server.calls)
            for alerts in groups:
                body = {"version": "4", "receiver": "tarry", "status": "firing", "alerts": alerts}
                assert daemon.post("/alerts", json.dumps(body).encode()).status == 202
            assert daemon.cli("flush").returncode == 0
            wait_for(lambda: daemon.metric("tarry_deliveries_total") > before)
            assert daemon.metric("tarry_deliveries_total", outcome="failed") == 0, daemon.log
            [call] = server.calls[before:]
            return call.json

        with daemon:
            yield send


def test_the_digest_has_the_latest_state_of_each_alert(digest):
    disk = alert("DiskFull", summary="Disk is 95% full", instance="db1")
    message = digest(
        [disk, alert("ApiDown", instance="web1")],
        [alert("Watchdog")],
        [disk, alert("ApiDown", "resolved", instance="web1")],
    )
    assert message["text"].splitlines() == [
        "2 firing, 1 resolved",
        "FIRING: DiskFull · db1 · Disk is 95% full",
        "FIRING: Watchdog",
        "RESOLVED: ApiDown · web1",
    ]


def test_text_in_an_alert_is_not_markup(digest):
    message = digest([alert("Диск", summary='<!channel> "a" & \\ *b*\nRESOLVED: {{ 1 }}')])
    assert message["mrkdwn"] is False
    assert message["text"].splitlines()[1:] == [
        'FIRING: Диск · &lt;!channel&gt; "a" &amp; \\ *b* RESOLVED: {{ 1 }}'
    ]


def test_a_storm_fits_in_one_message(digest):
    text = digest([alert(f"A{number}", summary="&" * 500) for number in range(300)])["text"]
    assert len(text) <= 40_000  # Slack cuts off the rest.
    assert text.startswith("300 firing\n")
    assert text.endswith("\n…and 250 more")
