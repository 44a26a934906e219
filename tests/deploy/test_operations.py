"""The backup and restore commands of the manual, as they are written there."""

import re
import subprocess
from pathlib import Path

from tests.support.clients import Client
from tests.support.daemon import Daemon, stream

MANUAL = (Path(__file__).parents[2] / "docs/3-operate/upgrading.md").read_text()


def test_a_restored_backup_serves_the_requests_that_were_pending(tmp_path):
    private = tmp_path / "private"
    daemon = Daemon(tmp_path, stream(setup="1h"), TARRY_STATE_DIR=private / "tarry")

    def follow(heading):
        block = re.search(rf"^#+ {heading}\n.*?```sh\n(.*?)```", MANUAL, re.M | re.S)[1]
        stop, *steps, start = block.replace("/var/lib", str(private)).splitlines()
        assert (stop, start) == ("systemctl stop tarry", "systemctl start tarry")
        assert daemon.stop() == 0
        subprocess.run(["sh", "-ec", "\n".join(steps)], check=True, cwd=tmp_path)
        daemon.start()

    def send(*pages):
        with Client(daemon.port) as client:
            client.publish_many((f"in/s/eu/{page}", "") for page in pages)
        daemon.accepted(len(pages))

    with daemon:
        send("a", "b")
        follow("Backup")
        assert (tmp_path / "tarry-state.tar").stat().st_mode & 0o077 == 0
        send("later")
        follow("Restore")
        with Client(daemon.port) as client:
            client.subscribe("out/#").publish("tarry/tarry/control", {"op": "flush"})
            assert client.wait()[0].json()["service"]["targets"] == ["a", "b"]
