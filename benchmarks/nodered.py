"""Node-RED as a batcher: mqtt in, join, mqtt out, each with its usual settings."""

import json
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.programs import require, wait_for

VERSION = "4.1"
_HOME = Path(__file__).parents[1] / ".venv" / "node-red"
_SETTINGS = (
    "module.exports = {httpAdminRoot: false, httpNodeRoot: false, telemetry: {enabled: false}}"
)


def install():
    """Fetch it from npm the first time, and give its exact version."""
    manifest = _HOME / "node_modules" / "node-red" / "package.json"
    if not manifest.exists():
        fetch = ["install", "--loglevel=error", "--no-audit", "--no-fund", "--prefix", _HOME]
        print(f"Fetching Node-RED with npm, into {_HOME}", flush=True)
        subprocess.run([require("npm"), *fetch, f"node-red@{VERSION}"], check=True)
    return json.loads(manifest.read_text())["version"]


@contextmanager
def node_red(port, *, count, timeout):
    """Join `count` requests, or as many as come within `timeout` seconds. Gives the process."""
    placed = {"z": "flow", "x": 0, "y": 0}
    mqtt = {"broker": "broker", "qos": "1", **placed}
    state = [
        {"id": "flow", "type": "tab"},
        {"id": "broker", "type": "mqtt-broker", "broker": "127.0.0.1", "port": str(port),
         "protocolVersion": "5", "keepalive": "60", "cleansession": True, "autoConnect": True},
        {"id": "in", "type": "mqtt in", "topic": "in/#", "datatype": "auto-detect", "inputs": 0,
         "wires": [["joiner"]], **mqtt},
        {"id": "joiner", "type": "join", **placed, "mode": "custom", "build": "array",
         "property": "payload", "propertyType": "msg", "count": str(count),
         "timeout": str(timeout), "wires": [["out"]]},
        {"id": "out", "type": "mqtt out", "topic": "out/s", "retain": "false", **mqtt},
    ]  # fmt: skip
    with tempfile.TemporaryDirectory() as name:
        folder, program = Path(name), _HOME / "node_modules" / "node-red" / "red.js"
        (folder / "flows.json").write_text(json.dumps(state))
        (folder / "settings.js").write_text(_SETTINGS)
        with (folder / "log").open("wb") as log:
            command = [require("node"), program, "--userDir", folder, "flows.json"]
            process = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            wait_for(lambda: "Connected to broker" in (folder / "log").read_text(), 120)
            yield process
        finally:
            process.kill()
            process.wait()
