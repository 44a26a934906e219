"""config/jellyfin-scan.toml, between Sonarr-style webhooks and a mock of Jellyfin's API."""

import json
from base64 import b64encode

from tests.support.programs import wait_for
from tests.support.recipes import add_secrets, recipe
from tests.support.web import WebServer
from tests.support.webhook import TOKEN, Hooked

FOLDERS = ["/tv/24", '/tv/Law & "Order" + #1 (1990)', "/tv/Кухня", "D:\\TV\\It's {{ on }}"]
SONARR = {"Authorization": "Basic " + b64encode(f"sonarr:{TOKEN}".encode()).decode()}


def jellyfin(call):
    """Jellyfin's PostUpdatedMedia, which answers before it scans."""
    if call.target != "/Library/Media/Updated":
        return 404
    if call.headers["Authorization"] != 'MediaBrowser Token="hunter2"':
        return 401
    if call.headers.get_content_type() != "application/json":
        return 415
    return 204 if all(isinstance(it["Path"], str) for it in call.json["Updates"]) else 400


def test_each_folder_is_scanned_once_for_a_whole_season(tmp_path):
    def notify(event, folder=None, **fields):
        if folder:
            fields["series"] = {"id": 1, "title": "A show", "path": folder}
        body = json.dumps({"eventType": event, "instanceName": "Sonarr", **fields})
        assert daemon.post("/sonarr", body.encode(), SONARR).status == 202

    with WebServer(jellyfin) as server:
        daemon = Hooked(tmp_path, recipe("jellyfin-scan", ("http://localhost:8096", server.url)))
        add_secrets(daemon.folder)
        with daemon:
            notify("Test", "C:\\testpath")
            notify("Grab", "/tv/Not here yet")
            notify("Health", level="warning")
            for episode in range(5):
                for folder in FOLDERS:
                    notify("Download", folder, episodes=[{"episodeNumber": episode}])
            notify("Rename", FOLDERS[0])
            daemon.accepted(21)
            assert server.calls == []  # Without `cost`, each scan would have started at once.
            assert daemon.cli("flush").returncode == 0
            wait_for(lambda: daemon.metric("tarry_deliveries_total", outcome="done") == 4)
            assert '"warning"' not in daemon.log, daemon.log
    scans = sorted((it.json["Updates"] for it in server.calls), key=lambda it: it[0]["Path"])
    assert scans == [[{"Path": it, "UpdateType": "Modified"}] for it in sorted(FOLDERS)]
