"""deploy/cluster, run as its reader would run it."""

import re
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import psutil
import yaml

from deploy.cluster.servers import HERE, postgres_programs
from tests.support.clients import Client
from tests.support.programs import absent

ROOT = HERE.parents[1]


def test_one_command_starts_a_cluster_whose_broker_partitions_the_keys():
    if not postgres_programs():
        absent("PostgreSQL")
    command = [sys.executable, "-m", "deploy.cluster"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as trial:
        try:
            shown = ""
            while "Ctrl-C" not in shown:
                shown += (line := trial.stdout.readline())
                assert line, shown
            ports = [int(port) for port in re.findall(r"node \d .*mqtt://.*:(\d+)", shown)]
            edge = int(re.search(r"edge .*mqtt://.*:(\d+)", shown)[1])
            users = [f"user{n}" for n in range(40)]
            with Client(ports[0]) as one, Client(edge, acknowledge=False) as other:
                other.subscribe("users/+/digest").subscribe("sites/eu/purge")
                for device in one, other:
                    device.publish_many((f"users/{user}/events/mail", "") for user in users)
                script = [it for it in shown.splitlines() if it.startswith("  ") and "&" not in it]
                subprocess.run(["sh", "-ec", "\n".join(script)], cwd=ROOT, check=True)
                assert other.wait(1, "sites/eu/purge")
                while True:
                    commands = [it.json() for it in other.received("users/#")]
                    if sum(it["count"] for it in commands) >= 2 * len(users):
                        break
                    other.wait(len(commands) + 1, "users/#")
                time.sleep(max(other.messages[0].time + 3 - time.time(), 0))
                assert len(other.messages) == len({it.payload for it in other.messages})
            children = psutil.Process(trial.pid).children(recursive=True)
        finally:
            trial.terminate()
    keys = {(it["key"]["user"], it["key"]["part"]) for it in commands}
    assert Counter(user for user, _ in keys) == Counter(users)  # whichever node it came through
    assert {part for _, part in keys} == {"0", "1", "2", "3"}
    assert trial.returncode == 0
    assert not psutil.wait_procs(children, 30)[1]
    assert not Path(re.search(r"logs +(.+)", shown)[1]).exists()


def test_the_containers_get_every_variable_that_the_nats_config_reads():
    needed = {*re.findall(r"(?m)^[^#\n]*?: (.*\$.*)", (HERE / "nats.conf").read_text())}
    names = {name for line in needed for name in re.findall(r"\$(\w+)", line)}
    services = yaml.safe_load((HERE / "compose.yaml").read_text())["services"]
    assert [services[f"nats-{n}"]["environment"].keys() for n in (1, 2, 3)] == [names] * 3
    assert services["edge"]["environment"].keys() == names


def test_the_manual_shows_the_recipe_that_is_shipped():
    manual = (ROOT / "docs/3-operate/several-workers.md").read_text()
    blocks = re.findall(r"```(toml|nats)\n(.*?)```", manual, re.S)
    assert {kind for kind, _ in blocks} == {"toml", "nats"}
    for kind, block in blocks:
        shipped = (HERE / ("tarry.toml" if kind == "toml" else "nats.conf")).read_text()
        assert [line for line in block.splitlines() if line not in shipped] == []
