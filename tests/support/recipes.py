"""The configs in config/, and stand-ins for the services that they use."""

import json
import shutil
import threading
from pathlib import Path

from tests.support.programs import wait_for
from tests.support.web import WebServer

FOLDER = Path(__file__).parents[2] / "config"
EXAMPLES = sorted(FOLDER.glob("*.toml"))
SECRETS = {
    "webhook-token": "hunter2\n",
    "cloudflare-headers": "Authorization: Bearer hunter2\n",
    "jellyfin-headers": 'Authorization: MediaBrowser Token="hunter2"\n',
    "slack-headers": "Authorization: Bearer hunter2\n",
}


def recipe(name, *changes):
    """A config's text, with each (old, new) replaced."""
    text = (FOLDER / f"{name}.toml").read_text("utf-8")
    for old, new in changes:
        assert old in text, old
        text = text.replace(old, new)
    return text


def add_secrets(folder):
    """Write the files that the configs leave to their user, unless the test has done so."""
    for name, text in SECRETS.items():
        if not (folder / name).exists():
            (folder / name).write_text(text)


def copied(file, folder):
    """A copy of a config, with all that it needs beside it."""
    shutil.copytree(FOLDER, folder, dirs_exist_ok=True)
    add_secrets(folder)
    return folder / file.name


class Cloudflare(WebServer):
    """Cloudflare's purge by URL. A call that breaks a rule is refused, and kept in `.broken`.

    mishaps: by a call's number, a status that it gets through no fault of its own
    """

    def __init__(self, urls, calls, period, mishaps=None):
        super().__init__(self._answer)
        self.purged, self.broken = [], []
        self._quota = urls, calls, period
        self._mishaps = mishaps or {}
        self._times = []
        self._lock = threading.Lock()

    def _answer(self, call):
        with self._lock:
            self._times.append(call.time)
            if status := self._fault(call):
                self.broken.append((status, call))
            status = status or self._mishaps.get(len(self._times), 200)
            if status == 200:
                self.purged += call.json["files"]
        errors = [] if status == 200 else [{"code": 1000, "message": "refused"}]
        body = {"success": not errors, "errors": errors, "messages": [], "result": {"id": "z"}}
        return status, {"Retry-After": 1} if status == 429 else {}, json.dumps(body).encode()

    def _fault(self, call):
        urls, calls, period = self._quota
        if sum(abs(call.time - it) < period for it in self._times) > calls:
            return 429
        if call.target != "/client/v4/zones/ZONE_ID/purge_cache":
            return 404
        if call.headers["Authorization"] != "Bearer hunter2":
            return 403
        if call.headers["Content-Type"] != "application/json" or [*call.json] != ["files"]:
            return 400
        return None if 0 < len(call.json["files"]) <= urls else 400


class Builds:
    """A real program that runs until the test ends it, and notes if a copy of it is running."""

    # The lock is held by the whole process group, and the first copy is slow to die.
    SCRIPT = """
        exec 9>> lock
        flock -n 9 || echo "$TARRY_COMMAND_ID" >> overlaps
        trap '' TERM
        cat > input; cat input >> started
        until rm finish 2> /dev/null; do sleep 0.02; done
    """

    def __init__(self, folder):
        self.folder = folder
        (folder / "build.sh").write_text(self.SCRIPT)
        (folder / "started").touch()

    @property
    def started(self):
        """The command of each run."""
        return [json.loads(it) for it in (self.folder / "started").read_text().split("\n")[:-1]]

    @property
    def overlapped(self):
        return (self.folder / "overlaps").exists()

    def wait(self, count):
        wait_for(lambda: len(self.started) >= count)
        return self.started

    def finish(self):
        (self.folder / "finish").touch()
        wait_for(lambda: not (self.folder / "finish").exists())
