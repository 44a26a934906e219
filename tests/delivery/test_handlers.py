"""A real daemon and broker, with real programs and HTTP servers as its handlers."""

import json
import random
import re
import time

import pytest
import trustme
from click.testing import CliRunner

from tarry.cli import tarry
from tests.support.daemon import TARRY, Daemon
from tests.support.programs import free_port, wait_for
from tests.support.recipes import Builds, Cloudflare, add_secrets, recipe
from tests.support.web import WebServer

VERBOSE = ("sh", "-c", 'exec "$@" -v', "sh", *TARRY)


def handled(name="s", **keys):
    """The config of a stream on <name>/{site} that serves each request at once."""
    keys = {"subscribe": name + "/{site}", "policy": "immediate", "max_wait": "1m"} | keys
    return f"[streams.{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())


def counted(daemon, outcome, count):
    wait_for(lambda: daemon.metric("tarry_deliveries_total", outcome=outcome) >= count)


def cli(daemon, subcommand, *arguments):
    """What a subcommand prints. It runs in this process, since starting one costs the most."""
    arguments = [subcommand, "-c", str(daemon.file), *arguments]
    result = CliRunner().invoke(tarry, arguments, env=daemon.env, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def payloads(command):
    return [it["payload"] for it in command["requests"]]


@pytest.mark.parametrize("interruption", [None, "kill", "stop"])
def test_five_changes_during_a_build_give_one_more(tmp_path, broker, client, interruption):
    config = '[streams.site]\nsubscribe = "site/#"\nrun = ["sh", "build.sh"]\nmax_wait = "100ms"'
    daemon = Daemon(tmp_path, config, broker)
    builds, runs = Builds(daemon.folder), 1
    with daemon:
        client.publish("site/changed", "0")
        [first] = builds.wait(1)
        for change in range(1, 6):
            client.publish("site/changed", str(change))
            time.sleep(0.15)  # each would have been a batch of its own
            if interruption and change == 3:
                wait_for(lambda: daemon.metric("tarry_requests_total", outcome="accepted") == 4)
                time.sleep(1.2 * (interruption == "kill"))  # past the commit, or one may repeat
                getattr(daemon, interruption)()
                daemon.start()
                runs = 2
                assert builds.wait(runs) == [first, first]
        wait_for(lambda: daemon.status()["streams"]["site"]["pending"] == 5)
        builds.finish()
        more = builds.wait(runs + 1)[runs]
        builds.finish()
        counted(daemon, "done", 2)
        status = daemon.status()["streams"]["site"]
        assert (status["pending"], status["in_flight"], status["outbox"]) == (0, 0, 0)
    assert (payloads(more), more["reason"]) == ([1, 2, 3, 4, 5], "busy")
    assert (len(builds.started), builds.overlapped) == (runs + 1, False)


def test_every_url_is_purged_and_the_quota_is_never_passed(tmp_path, broker, client):
    chance = random.Random(1)
    urls = [f"https://example.com/{number}/" for number in range(163)]
    requests = chance.sample(urls + chance.choices(urls, k=87), 250)
    period = 4  # long enough for a restart, which must not reset the quota
    with Cloudflare(urls=30, calls=5, period=period, mishaps={6: 429, 8: 500}) as api:
        changes = [("https://api.cloudflare.com", api.url), ("= 100 ", "= 30 ")]
        config = recipe("cloudflare-purge", *changes, ("2/1s", f"5/{period}s"))
        daemon = Daemon(tmp_path, config, broker)
        add_secrets(daemon.folder)
        with daemon:
            client.publish_many(("purge", {"url": url}) for url in requests)
            wait_for(lambda: len(api.calls) >= 5)
            daemon.kill()
            daemon.start()
            wait_for(lambda: {*api.purged} == {*urls}, 60)
    assert api.broken == []
    for failed, again in (api.calls[5:7], api.calls[7:9]):
        assert (failed.body, failed.headers.items()) == (again.body, again.headers.items())
    assert api.calls[6].time - api.calls[5].time >= 1  # as Retry-After asked


def test_failed_commands_are_listed_shown_retried_and_dropped(tmp_path, broker, client):
    script = 'test -e fixed && exec cat >> built; echo "no rule for $TARRY_KEY_SITE" >&2; exit 2'
    with Daemon(tmp_path, handled(run=["sh", "-c", script]), broker) as daemon:
        assert cli(daemon, "failed") == "No command has failed.\n"
        for number, site in enumerate(["eu", "us", "eu"], 1):  # a failure holds no key up
            client.publish(f"s/{site}", str(number))
            counted(daemon, "failed", number)
        assert "no rule for us" in daemon.log
        daemon.stop()
        daemon.start()
        assert daemon.metric("tarry_failed_commands") == 3

        _, *rows = cli(daemon, "failed").splitlines()
        assert [re.findall(r"\b(?:eu|us|exit 2)\b", row) for row in rows] == [
            [site, "exit 2"] for site in ("eu", "us", "eu")
        ]
        one, two, three = (row.split()[0] for row in rows)
        shown = cli(daemon, "failed", "--show", two)
        assert "no rule for us" in shown
        assert payloads(json.loads(shown.splitlines()[-1])) == [2]

        assert cli(daemon, "failed", "--drop", one) == "Dropped 1 command.\n"
        missing = daemon.cli("failed", "--retry", one)
        assert (missing.returncode, "no failed command" in missing.stderr) == (1, True)
        assert cli(daemon, "failed", "--retry", two) == "Retrying 1 command.\n"
        counted(daemon, "failed", 1)
        (daemon.folder / "fixed").touch()
        assert cli(daemon, "failed", "--retry", "all") == "Retrying 2 commands.\n"
        counted(daemon, "done", 2)
        assert daemon.metric("tarry_failed_commands") == 0
    built = (daemon.folder / "built").read_text()
    assert sorted(re.findall(r'"id":"(\w+)"', built)) == sorted([two, three])


def test_each_way_fails_as_the_manual_says(tmp_path, broker, client):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")

    def answer(call):
        if call.target == "/hang":
            api.closing.wait()
        return (400, {}, b'{"error": "no such zone"}') if call.target == "/bad" else 204

    with WebServer(answer, authority.issue_cert("127.0.0.1")) as api:
        once = {"timeout": "1s", "retry_for": 0}
        private = {"ca_file": str(tmp_path / "ca.pem")}
        robot = {"publish": "trips/{site}", "done": "docked/{site}"}
        streams = {
            "trusted": {"post": api.url, **private},
            "untrusted": {"post": api.url + "/untrusted", "retry_for": 0},
            "refused": {"post": api.url + "/bad", **private},
            "silent": {"post": api.url + "/hang", **private, **once},
            "slow": {"run": ["sh", "-c", "echo so far; sleep 600"], "timeout": "1s"},
            "dropped": {"run": ["false"], "on_failure": "drop"},
            "stuck": robot,
            "lost": {"publish": "trips/lost/{site}", "done": "docked/lost/{site}", **once},
        }
        config = "".join(handled(name, **keys) for name, keys in streams.items())
        with Daemon(tmp_path, config, broker, command=VERBOSE) as daemon:
            client.subscribe("trips/#").publish_many((f"{name}/eu", "") for name in streams)
            client.wait(1, "trips/eu")
            client.publish("docked/eu", {"ok": False, "why": "door shut"})
            counted(daemon, "failed", 7)
            counted(daemon, "done", 1)
            rows = [it.split(None, 5) for it in cli(daemon, "failed").splitlines()[1:]]
            refused = next(row[0] for row in rows if row[1] == "refused")
            assert "no such zone" in cli(daemon, "failed", "--show", refused)
    causes = {row[1]: row[5] for row in rows}
    assert causes.pop("untrusted").startswith("untrusted certificate")
    assert causes == {
        "refused": "HTTP 400",
        "silent": "timed out, past retry_for",
        "slow": "timed out",
        "stuck": 'the consumer said "ok": false',
        "lost": "no report in time, past retry_for",
    }
    assert sorted(call.target for call in api.calls) == ["/", "/bad", "/hang"]
    lines = [json.loads(it) for it in daemon.log.splitlines()]
    events = {name: [it for it in lines if it.get("stream") == name] for name in streams}
    assert [it["event"] for it in events["trusted"]] == ["command", "command done"]
    assert events["dropped"][-1]["event"] == "command failed; dropped"
    assert (events["slow"][-1]["output"], "door shut" in daemon.log) == ("so far", True)


def test_kill_9_keeps_a_cooldown_a_backoff_and_the_batches_behind_them(tmp_path, broker, client):
    with WebServer(lambda call: (429, {"Retry-After": 3_600}, b"")) as api, WebServer() as up:
        cooling = handled("c", post=up.url + "/c", cooldown="1h")
        with Daemon(tmp_path, cooling + handled(post=api.url), broker) as daemon:
            client.publish_many([("c/eu", "1"), ("s/eu", "1")])
            counted(daemon, "done", 1)
            counted(daemon, "retried", 1)
            client.publish_many([("c/eu", "2"), ("s/eu", "2")])
            daemon.accepted(4)
            flushed = cli(daemon, "flush")  # so they are journalled
            assert flushed.startswith("Flushed 2 requests in 2 batches. A handler or a limit may")
            daemon.kill()
            daemon.start()
            client.publish_many([("c/eu", "3"), ("s/eu", "3"), ("c/us", "4")])
            counted(daemon, "done", 1)
            c, s = daemon.status()["streams"].values()
            assert (c["held"], s["held"], s["retrying"]) == (1, 1, 1)
            daemon.reload(handled("c", post=up.url + "/c") + handled(post=up.url + "/s"))
            counted(daemon, "done", 4)
    assert len(api.calls) == 1
    sent = {
        it: [payloads(call.json) for call in up.calls if call.target == it] for it in ("/c", "/s")
    }
    assert sent == {"/c": [[1], [4], [2, 3]], "/s": [[1], [2, 3]]}


def test_a_reload_sends_what_waits_to_the_new_destination(tmp_path, broker, client):
    down = WebServer(lambda call: (503, {"Retry-After": 3_600}, b""))
    with down, WebServer() as up, Daemon(tmp_path, handled(post=down.url), broker) as daemon:
        client.publish("s/eu", "1")
        counted(daemon, "retried", 1)
        client.publish_many([("s/eu", "2"), ("s/eu", "3")])
        daemon.accepted(3)
        daemon.reload(handled(post=up.url + "/{site}", body="requests[].payload"))
        counted(daemon, "done", 2)
        assert [(call.target, call.json) for call in up.calls] == [("/eu", [1]), ("/eu", [2, 3])]
        [tried] = down.calls
        assert up.calls[0].headers["Idempotency-Key"].startswith(tried.json["id"] + "-")

        # From a URL to a topic.
        daemon.reload(handled(post=down.url))
        client.subscribe("out/#").publish("s/eu", "4")
        counted(daemon, "retried", 2)
        daemon.reload(handled(publish="out/{site}", **{"cost.model": "fixed"}))
        assert client.wait(1)[0].json() == down.calls[1].json


def test_an_idempotency_key_never_carries_two_bodies(tmp_path, broker, client):
    def sent_after(change):
        """The key and the body of the first attempt after a change."""
        before = len(api.calls)
        change()
        wait_for(lambda: len(api.calls) > before)
        wait_for(lambda: cli(daemon, "failed").count("HTTP 400"))
        return api.calls[-1].headers["Idempotency-Key"], api.calls[-1].json

    def retry(body, restart=False):
        daemon.reload(handled(post=api.url, body=body))
        if restart:
            daemon.kill()
            daemon.start()
        return sent_after(lambda: cli(daemon, "failed", "--retry", "all"))

    with (
        WebServer(lambda call: 400) as api,
        Daemon(tmp_path, handled(post=api.url, body="[id]"), broker) as daemon,
    ):
        first_key, [command_id] = sent_after(lambda: client.publish("s/eu", "1"))
        assert first_key == command_id
        fixed_key, fixed_body = retry("[count]")
        assert fixed_body == [1] and re.fullmatch(f"{command_id}-[0-9a-f]{{16}}", fixed_key)
        assert retry("[count]", restart=True) == (fixed_key, [1])
        assert retry("[id]") == (command_id, [command_id])


def test_a_409_is_retried_after_an_attempt_that_got_no_response(tmp_path, broker, client):
    responses = iter([iter([]), 409, 200, 409])
    with (
        WebServer(lambda call: next(responses)) as api,
        Daemon(tmp_path, handled(post=api.url), broker) as daemon,
    ):
        client.publish("s/eu", "1")
        counted(daemon, "done", 1)
        client.publish("s/eu", "2")
        counted(daemon, "failed", 1)
    assert [payloads(call.json) for call in api.calls] == [[1], [1], [1], [2]]


def test_only_a_program_of_the_present_config_is_run(tmp_path, broker, client):
    def noting(name, status):
        return handled(run=["sh", "-c", f"echo {name} $TARRY_COMMAND_ID >> ran; exit {status}"])

    daemon = Daemon(tmp_path, handled(run=["sh", "build.sh"]), broker)
    builds, ran = Builds(daemon.folder), daemon.folder / "ran"
    with daemon:
        client.publish_many([("s/eu", "1")])
        [first] = builds.wait(1)
        daemon.reload(noting("new", 75))
        client.publish("s/eu", "2")
        daemon.accepted(2)
        assert not ran.exists()  # the old program is left to finish, and holds the key
        builds.finish()
        counted(daemon, "retried", 1)
        daemon.stop()
        second = ran.read_text().split()[1]
        ran.unlink()

        daemon.file.write_text(noting("newer", 75))
        daemon.start()
        counted(daemon, "retried", 1)
        daemon.reload(handled("other", run=["true"]))
        assert "no longer in the config" in cli(daemon, "failed")
    assert {*ran.read_text().splitlines()} == {f"newer {second}"}
    assert builds.started == [first]


def test_a_missing_program_is_told_before_any_command(tmp_path, broker):
    config = handled(run=["./absent"]) + handled("fine", run=["true"])
    with Daemon(tmp_path, config, broker) as daemon:
        assert "cannot run ./absent" in daemon.get("/page/live.json")[1]
        daemon.reload(handled(run=["true"]) + handled("t", run=["no-such-program"]))
        wait_for(lambda: "no-such-program is not on the PATH" in daemon.log)
    lines = map(json.loads, daemon.log.splitlines())
    assert [it["stream"] for it in lines if it["event"] == "the program cannot be run"] == [
        "s",
        "t",
    ]


def test_secrets_stay_out_of_sight_and_headers_are_read_again(tmp_path, broker, client):
    def answer(call):
        key = call.headers["X-Key"]
        return 200 if key == "new" else 401, {}, f"{key} at {call.target}".encode()

    with WebServer(answer) as api:
        closed = f"http://user:hunter2@127.0.0.1:{free_port()}/hunter2"
        config = handled(post=api.url + "/hunter2?k=hunter2", headers_file="headers")
        daemon = Daemon(tmp_path, config := config + handled("t", post=closed, retry_for=0), broker)
        (daemon.folder / "headers").write_text("X-Key: swordfish\n")
        with daemon:
            client.publish_many([("s/eu", ""), ("t/eu", "")])
            counted(daemon, "retried", 1)
            counted(daemon, "failed", 1)
            seen = [daemon.get(it)[1] for it in ("/metrics", "/api/status", "/page/live.json")]
            seen += [cli(daemon, it) for it in ("check", "status", "failed")]
            (daemon.folder / "headers").write_text("X-Key: new\n")
            daemon.reload(config)
            counted(daemon, "done", 1)
    assert '"cause": "HTTP 401", "output": "*** at /***?k=***"' in daemon.log
    assert not re.search("hunter2|swordfish", "".join([*seen, daemon.log]))
    journal = b"".join(it.read_bytes() for it in daemon.state.glob("journal.db*"))
    assert b"headers_file" in journal and not re.search(b"hunter2|swordfish", journal)


def test_handlers_that_hang_delay_no_other_stream_nor_the_stop(tmp_path, broker, client):
    with WebServer(lambda call: hung.closing.wait() and 200) as hung, WebServer() as quick:
        config = handled("a", run=["sleep", "600"]) + handled("b", post=hung.url, timeout="1h")
        with Daemon(tmp_path, config + handled("c", post=quick.url), broker) as daemon:
            client.publish_many((f"{name}/{site}", "") for name in "ab" for site in range(20))
            wait_for(lambda: len(hung.calls) == 8)
            client.publish_many((f"c/{site}", "") for site in range(20))
            counted(daemon, "done", 20)
            assert (daemon.metric("tarry_commands_in_flight"), len(hung.calls)) == (16, 8)
            assert daemon.stop() == 0
