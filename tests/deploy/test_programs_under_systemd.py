"""Common programs do real work under the shipped unit, with only the manual's drop-in."""

import json

import pytest

from deploy.cluster.servers import postgres_programs
from tests.deploy.test_systemd import CONFIG, DROP_IN, example, ready, send
from tests.support.machine import Machine
from tests.support.programs import absent, require, wait_for

MAKEFILE = """\
public/index.html: pages/index.md
\ttest -n "$$HOME" && ! touch /var/www/outside-the-sandbox
\tinstall -d $(@D)
\tnice sed 's|^# \\(.*\\)|<h1>\\1</h1>|' $< > $@
"""
SETUP = """
install -d -o www-data -g www-data /srv/site /var/www
install -d -o nobody /run/postgresql /srv/database
mkdir -p /srv/upstream/pages
cd /srv/upstream
echo '# Hello' > pages/index.md
echo editors:x:500:www-data >> /etc/group
chgrp editors pages
chmod 2775 pages
git init -q . && git add . && git -c user.name=a -c user.email=a@example.org commit -qm first
git clone -q --bare . /srv/origin.git
git -C /srv/origin.git update-server-info
systemd-run -q busybox httpd -f -p 127.0.0.1:8000 -h /srv

cd /srv/database
as_nobody="setpriv --reuid nobody --regid nogroup --clear-groups"
$as_nobody {postgres}/initdb -A peer -U nobody --no-sync --no-locale data
systemd-run -q --uid nobody {postgres}/postgres -D /srv/database/data --fsync=off
until {postgres}/pg_isready; do sleep 0.1; done
$as_nobody {postgres}/psql postgres -c 'CREATE TABLE commands (command jsonb)' \
    -c 'CREATE USER "www-data"' -c 'GRANT INSERT ON commands TO "www-data"'
"""
PROGRAMS = {
    "git": ["git", "clone", "http://localhost:8000/origin.git", "/srv/site/source"],
    "make": ["make", "-j2", "-C", "/srv/site/source"],
    "rsync": ["rsync", "-a", "/srv/upstream/pages", "/srv/site/source/public", "/srv/site/copy"],
    "curl": ["curl", "-fsSo", "/srv/site/fetched", "localhost:8000/site/copy/public/index.html"],
    "psql": ["psql", "postgres", "-c", r"\copy commands FROM pstdin"],
}


@pytest.fixture
def machine(tmp_path):
    with Machine(tmp_path) as machine:
        machine.write(DROP_IN, example("Programs", "ini"))
        yield machine
        assert "Traceback" not in machine.log, machine.log


def stream(name, arguments, *lines):
    head = [f"[streams.{name}]", f'subscribe = "{name}"', f"run = {json.dumps(arguments)}"]
    return "\n".join([*head, 'policy = "immediate"', 'max_wait = "1m"', *lines, ""])


def outcomes(machine, name):
    """How many of the stream's commands have ended, by outcome."""
    metrics = machine.run("curl -fsS localhost:9883/metrics").splitlines()
    samples = [it for it in metrics if it.startswith("tarry_deliveries_total{")]
    return {
        sample.partition('outcome="')[2].partition('"')[0]
        for sample in samples
        if f'stream="{name}"' in sample and float(sample.split()[-1])
    }


def test_git_make_rsync_curl_and_psql_publish_a_site(machine):
    for program in ("busybox", *PROGRAMS):
        require(program)
    postgres = postgres_programs() or absent("PostgreSQL")
    machine.write("/srv/upstream/Makefile", MAKEFILE)
    machine.run(SETUP.format(postgres=postgres))
    machine.write(CONFIG, "".join(stream(*each) for each in PROGRAMS.items()))
    machine.run("systemctl daemon-reload; systemctl start tarry")
    ready(machine)
    for name in PROGRAMS:
        send(machine, name)
        assert wait_for(lambda name=name: outcomes(machine, name)) == {"done"}, machine.log

    assert machine.run("cat /srv/site/fetched") == "<h1>Hello</h1>"
    assert machine.run("stat -c '%U %G %a' /srv/site/copy/pages") == "www-data editors 2775"
    query = "psql postgres -Atc \"SELECT command->>'stream' FROM commands\""
    assert machine.run(f"setpriv --reuid nobody {query}") == "psql"
    assert machine.show("OOMPolicy") == "continue"

    machine.run("cd /root\n" + example("Backup", "sh") + example("Restore", "sh"))
    ready(machine)
    assert machine.run("stat -c %U /var/lib/tarry/journal.db") == "www-data"


def test_systemd_waits_for_a_program_that_needs_longer_than_the_usual_stop(machine):
    impatient = "[Service]\nTimeoutStopSec=2s\nWatchdogSec=6s\n"
    machine.write(DROP_IN.replace("override", "impatient"), impatient)
    script = "cd /srv/site; trap 'sleep 7; rm lock; exit' TERM; touch lock; sleep 600 & wait"
    machine.write(CONFIG, stream("s", ["sh", "-c", script], 'stop_timeout = "1m"'))
    machine.run("install -d -o www-data /srv/site; systemctl daemon-reload; systemctl start tarry")
    ready(machine)
    send(machine, "s")
    wait_for((machine.root / "srv/site/lock").exists)
    machine.run("systemctl stop tarry")
    assert (machine.show("Result"), machine.run("ls /srv/site")) == ("success", ""), machine.log
