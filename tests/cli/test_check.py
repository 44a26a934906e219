import json
import re
import shlex
import subprocess
from importlib.resources import files
from pathlib import Path

import pytest

from tarry.config.load import load
from tests.support.daemon import TARRY, stream, tarry
from tests.support.recipes import EXAMPLES, copied

ROOT = Path(__file__).parents[2]


def facts(done):
    return dict(line.split(None, 1) for line in done.stdout.splitlines() if line)


def check(folder, config, *arguments):
    (folder / "t.toml").write_text(config)
    return tarry("check", "-c", "t.toml", *arguments, cwd=folder)


def test_init_writes_the_default_config_and_never_overwrites(tmp_path):
    assert tarry("init", cwd=tmp_path).returncode == 0
    file = tmp_path / "tarry.toml"
    written, default = (load(it, {}).streams["default"] for it in (file, None))
    assert written.cost.footprint("a/b/c") == default.cost.footprint("a/b/c")
    assert (written.caps, written.subscribe.text) == (default.caps, default.subscribe.text)

    assert str(written.policy) == "adaptive"

    # Every line that is commented out works once it is not, beside one destination.
    (tmp_path / "mqtt-password").write_text("secret")
    whole = re.sub(r"(?m)^# (\w+ = )", r"\1", file.read_text())
    for way in ("publish", "run", "post"):
        file.write_text(mine := re.sub(rf"(?m)^(?!{way})(publish|run|post) = .*", "", whole))
        assert load(file, {}).mqtt.username == "tarry"
        assert load(file, {}).streams["default"].meaning[way]
    file.write_text(mine := mine.partition("[streams.default.cost]")[0])
    assert load(file, {}).streams["default"].learn

    again = tarry("init", cwd=tmp_path)
    assert (again.returncode, file.read_text()) == (1, mine)
    assert "already there" in again.stderr


@pytest.mark.parametrize("way", ["run", "post"])
@pytest.mark.parametrize("sends", ["body", "template"])
def test_the_starters_suggestions_work_without_its_cost_table(tmp_path, way, sends):
    config = files("tarry.cli").joinpath("starter.toml").read_text()
    config = config.partition("[streams.default.cost]")[0].replace("\npublish =", "\n# publish =")
    config = config.replace(f"# {way} =", f"{way} =").replace("\n# body =", "\nbody =")
    if sends == "template":
        config = re.sub(r"(?m)^body = .*", re.search('template = ".*"', config)[0], config)
    done = check(tmp_path, config, "--topic", "requests/a")
    wanted = {"body": '{"count":1,"topics":["requests/a"]}', "template": "1 changes"}
    assert (done.returncode, facts(done)["body"]) == (0, wanted[sends])
    assert "it reads" not in done.stderr


def test_check_shows_the_rendered_headers_and_each_line_of_the_body(tmp_path):
    config = """[streams.s]
    subscribe = "in/{room}"
    post = "http://127.0.0.1:1/"
    cost = "1s"
    max_wait = "1s"
    headers = { X-Room = "in {{ key.room }}", X-Plain = "yes" }
    template = "{% for r in requests %}t={{ r.payload.t }}\\n{% endfor %}end"
    """
    done = check(tmp_path, config, "--topic", "in/hall", "--payload", '{"t": 21.50}')
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines()[-4:] == [
        "header     X-Room: in hall",
        "header     X-Plain: yes",
        "body       t=21.50\\n",
        "body       end",
    ]
    done = check(tmp_path, config, "--topic", "in/hall", "--payload", "{}")
    assert done.returncode == 1
    assert "the command would fail: template, line 1: r.payload.t is missing" in done.stderr


def test_check_warns_of_each_field_that_a_command_never_has(tmp_path):
    def table(name, *lines):
        return stream(name, 'cost.model = "fixed"', *lines)

    loop = "{% for key in requests %}{{ key.topic }}{% endfor %}"
    config = (
        table("a", 'body = "{paths: service.targets, site: key.site}"')
        + table("b", 'template.x = "{{ service.roots | join }} {{ key.room }} {{ cuont }}"')
        + stream("c", 'template = "{{ service.roots }} {{ key.site }} ' + loop + '"')
    )
    done = check(tmp_path, config)
    assert done.returncode == 0
    assert re.findall(r"streams\.(\S+): it reads ([\w.]+)", done.stderr) == [
        ("a.body", "service.targets"),
        ("b.template", "cuont"),
        ("b.template", "key.room"),
        ("b.template", "service.roots"),
    ]
    assert "the fixed cost model never gives" in done.stderr


def test_an_unknown_key_gets_the_nearest_few(tmp_path):
    done = check(tmp_path, stream("s", "how_long_to_wait = 1"))
    [nearest] = re.findall(r"the nearest are (.*)\. Every key is described in docs/", done.stderr)
    assert len(nearest.split(", ")) == 3 and "max_wait" in nearest


def test_check_shows_the_settings_that_choose_and_group_requests(tmp_path):
    config = (
        '[streams.s]\nsubscribe = "products"\nrun = ["true"]\nwhen = "payload.sku"\n'
        'fields.location = "sku"\nkeep = "last"\nmax_locations = 30'
    )
    summary = facts(check(tmp_path, config))
    assert (summary["when"], summary["fields"]) == ("payload.sku", "location from sku")
    assert summary["batch"] == "keep last, max_locations 30"
    tried = check(tmp_path, config, "--topic", "products", "--payload", '{"sku": "A-17"}')
    assert facts(tried)["location"] == "A-17"
    assert facts(tried)["cost"] == "1s, which is a first guess until Tarry has measured a run"


def test_check_shows_what_a_message_gets():
    topic = "sites/eu/changed/shop/cart"
    done = tarry("check", "-c", ROOT / "config/cache-purge.toml", "--topic", topic)
    shown = facts(done)
    assert json.loads(shown.pop("command"))["requests"][0]["topic"] == topic
    assert shown == {
        "stream": "purge",
        "key": '{"site": "eu"}',
        "location": "shop/cart",
        "footprint": '{"nodes": ["shop", "shop/cart"], "targets": ["shop/cart"], '
        '"roots": ["shop/cart"]}',
        "cost": "5.5s = setup 2s + shop 500ms + shop/cart 3s",
        "alone": "served after 5.5s if no other request arrives, with reason deadline",
        "publish": "sites/eu/purge",
    }


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.stem)
def test_each_example_accepts_the_request_that_it_suggests(file, tmp_path):
    [suggested] = re.findall(r"tarry send -c \S+ (.*)", file.read_text())
    topic, payload, *_ = [*shlex.split(suggested), ""]
    done = tarry("check", "-c", copied(file, tmp_path), "--topic", topic, "--payload", payload)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["--topic", "elsewhere"], 1, "no stream subscribes to elsewhere; the filters are in/s/"),
        (["--topic", "in/s/eu", "--payload", "{}"], 1, "reject it: the payload has no field id"),
        (["--topic", "in/s/#"], 2, "cannot hold '#'"),
        (["--payload", "{}"], 2, "--payload needs --topic"),
    ],
)
def test_check_says_why_a_message_gets_nothing(tmp_path, arguments, status, cause):
    (tmp_path / "t.toml").write_text(stream("s", 'fields.id = "id"'))
    done = tarry("check", "-c", tmp_path / "t.toml", *arguments)
    assert done.returncode == status
    assert cause in done.stderr


LOW = """
[streams.low]
subscribe = "in/{room}"
when = "payload.battery < `20`"
body = "{low: requests[].payload.battery, name: join('', [requests[0].payload.name])}"
cost = { model = "fixed", setup = "1s" }
max_wait = "5s"
"""
MESSAGE = ("--topic", "in/hall", "--payload", '{"battery": 1.50, "name": "door"}')


@pytest.mark.parametrize(
    ("lines", "where"),
    [
        ('publish = "out/{room}"\nretain_commands = true', {"publish": "out/hall (retained)"}),
        ('publish = "out"\ndone = "done/{room}"', {"publish": "out", "done": "done/hall"}),
        ('run = ["touch", "ran", "hush"]', {"variables": "TARRY_KEY_ROOM=hall"}),
        (
            'post = "http://me:hush@127.0.0.1:1/hush/{room}?key=hush"\nheaders_file = "headers"',
            {
                "post": "http://127.0.0.1:1/… (the rest is hidden, because it may be secret)",
                "headers": "X-Key",
            },
        ),
    ],
    ids=["publish", "done", "run", "post"],
)
def test_check_shows_where_and_what_would_be_sent_and_no_secret(tmp_path, lines, where):
    (tmp_path / "headers").write_text("X-Key: hush")
    tried, summary = (check(tmp_path, LOW + lines, *it) for it in (MESSAGE, ()))
    wanted = {"when": "true", "body": '{"low":[1.50],"name":"door"}', **where}
    assert facts(tried).items() >= wanted.items()
    for done in (tried, summary):
        assert (done.returncode, done.stderr, "hush" in done.stdout) == (0, "", False)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("payload", "when", "said"),
    [
        ('{"battery": 20}', "false", ""),
        ('{"battery": "5"}', "false", "compares text with a number"),
        ('{"battery": 5}', "true", "the command would fail: body: join() takes array of string"),
    ],
)
def test_check_fails_where_when_or_body_would_send_nothing(tmp_path, payload, when, said):
    done = check(tmp_path, LOW + 'publish = "out"', "--topic", "in/hall", "--payload", payload)
    assert (done.returncode, bool(done.stderr)) == (1, bool(said))
    assert facts(done)["when"].startswith(when)
    assert said in done.stderr


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ('publish = "HTTP://host/hook"', "publish: this is taken as an MQTT topic; to call a URL"),
        ('run = ["echo", "{room}"]', "run: {room} is passed as it is written"),
        ('run = ["./absent"]', "run: cannot run ./absent"),
        ('publish = "out"\nkeep = "none"', "body: it reads requests"),
    ],
)
def test_check_warns_of_what_is_valid_and_hardly_meant(tmp_path, line, warning):
    done = check(tmp_path, LOW + line)
    assert done.returncode == 0
    assert done.stderr.startswith(f"tarry: warning: t.toml: streams.low.{warning}")


def test_check_points_out_a_post_with_no_cost_and_each_fix_silences_it(tmp_path):
    config = '[streams.s]\nsubscribe = "in/#"\npost = "http://127.0.0.1:1/scan"\n'
    done = check(tmp_path, config)
    assert done.returncode == 0
    assert done.stderr.startswith("tarry: warning: t.toml: streams.s.cost: not set")
    for fix in ('cost = "30s" and max_wait = "5m"', "cost.learn = true"):
        assert fix in done.stderr
        fixed = check(tmp_path, config + fix.replace(" and ", "\n"))
        assert (fixed.returncode, fixed.stderr) == (0, "")
    timer = check(tmp_path, config + 'policy = "window:20s"\nmax_wait = "20s"')
    assert (timer.returncode, timer.stderr) == (0, "")  # A timer does not use the cost.


def test_check_finds_a_function_that_is_not_submodular(tmp_path):
    (tmp_path / "square.py").write_text("def make():\n    return lambda r: r.total() ** 2\n")
    (tmp_path / "t.toml").write_text(
        '[streams.s]\nsubscribe = "in/#"\npublish = "out"\nmax_wait = 1\n'
        'cost = { model = "python", factory = "square:make" }'
    )
    done = tarry("check", "-c", tmp_path / "t.toml")
    assert done.returncode == 78
    assert "streams.s.cost.factory: not submodular: one more" in done.stderr


@pytest.mark.parametrize("subcommand", ["check", "run", "watch"])
def test_a_bad_config_exits_with_78_and_one_line(tmp_path, subcommand):
    (tmp_path / "t.toml").write_text(stream("s", "max_wiat = 1"))
    done = tarry(subcommand, "-c", "t.toml", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (
        78,
        "tarry: t.toml: streams.s.max_wiat: unknown key; did you mean max_wait? "
        "Every key is described in docs/4-reference/config.md\n",
    )


def test_check_finds_a_certificate_that_cannot_be_used(tmp_path):
    (tmp_path / "ca.pem").write_text("junk")
    (tmp_path / "t.toml").write_text('[mqtt]\nurl = "mqtts://127.0.0.1:1"\nca_file = "ca.pem"')
    done = tarry("check", "-c", "t.toml", cwd=tmp_path)
    assert done.returncode == 78
    assert done.stderr.startswith("tarry: t.toml: cannot use mqtt.ca_file")


def test_check_says_when_a_wait_is_beyond_any_calendar(tmp_path):
    line = stream("s", 'cost.model = "line"', 'cost.per_unit = "1d"', max_wait="off")
    (tmp_path / "t.toml").write_text(line)
    done = tarry("check", "-c", tmp_path / "t.toml", "--topic", "in/s/eu/1e15")
    assert done.returncode == 1
    assert done.stderr.startswith("tarry: it would wait for over 100 years")


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("check 1</dev/null", 1, "Bad file descriptor"),
        ("check --topic requests/a --payload - <&-", 2, "standard input is closed"),
        ("replay - <&-", 2, "standard input is closed"),
    ],
)
def test_a_standard_stream_that_fails_gives_one_line(arguments, status, cause):
    command = f"{shlex.join(TARRY)} {arguments}"
    done = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (status, f"tarry: {cause}\n")
