import csv
import gzip
import json
import os
import pty
import re
import runpy
import shlex
import subprocess
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import pytest
from click.testing import CliRunner

from tarry.cli import main
from tarry.cli import tarry as commands
from tests.support.daemon import TARRY, stream, tarry

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
TRACES = ("azure_llm_code", "flask_commits", "nasa_http", "nyc_flights", "usgs_quakes")

shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference workloads are absent")


def replay(*arguments):
    result = CliRunner().invoke(commands, ["replay", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def answer(*arguments):
    return json.loads(replay(*arguments, "--json"))


def table(path, **options):
    return list(csv.DictReader(path.read_text("utf-8").splitlines(), **options))


@pytest.fixture
def small(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.toml").write_text(stream("s", 'cost.model = "fixed"', setup="4s", max_wait="off"))
    Path("t.csv").write_text("time\n100\n101\n103\n104\n")
    return "t.csv", "-c", "c.toml"


def test_json_has_the_documented_shape(small):
    assert answer(*small, "--policy", "envelope", "--schedule") == {
        "stream": "s",
        "requests": 4,
        "optimum": 8.0,
        "policies": [
            {
                "policy": "envelope",
                "cost": 12.0,
                "service": 4.0,
                "wait": 8.0,
                "ratio": 1.5,
                "batches": 1,
                "forced": 0,
                "request_wait": {"median": 5.0, "p99": 8.0, "longest": 8.0, "mean": 6.0},
                "hindsight": False,
                "schedule": [{"opened": 0.0, "served": 8.0, "service": 4.0, "count": 4}],
            }
        ],
    }


def test_with_no_policy_it_compares_them_all_and_admits_a_timers_win(small):
    policies = answer(*small)["policies"]
    assert [(it["policy"], it["hindsight"]) for it in policies] == [
        *((name, False) for name in ("envelope", "global-shift", "adaptive", "immediate")),
        ("window:4s", True),
        ("debounce:2s", True),
    ]
    printed = replay(*small)
    assert " ".join(printed.split("\n\n")[1].split()).startswith(
        "envelope saves 3 runs (75%): it serves 4 requests in 1 run. "
        "The mean time from request to command is 6s."
    )
    assert re.search(r"\nwindow:4s +1 +75% +2s +1s +4s +4s +best in hindsight\n", printed)
    assert re.search(r"\nwindow:4s +8.000s +1.000 +0 +best in hindsight\n", printed)
    assert "A simple timer wins here" in printed
    assert "as long as half the trace" in printed.replace("\n", " ")
    assert re.search(r'\[streams.s]:\npolicy = "(envelope|global-shift|adaptive)"\n$', printed)


def test_a_schedule_names_keys_and_keeps_them_text(small):
    Path("t.csv").write_text("time,key\n0,\x1b[2J\n1,eu\n")
    arguments = *small, "--policy", "window:1s", "--schedule"
    [policy] = answer(*arguments)["policies"]
    assert [it["key"] for it in policy["schedule"]] == [{"site": "\x1b[2J"}, {"site": "eu"}]
    assert "deadline  0.000000  1.000000  4.000000      1  site=\\x1b[2J\n" in replay(*arguments)


def test_standard_input_may_be_gzipped_and_a_pipe_gets_no_bar(small):
    content = gzip.compress(b"time,key\n2026-03-01T10:00:00Z,eu\n")
    done = tarry("replay", "-", *small[1:], "--json", input=content, text=False)
    assert json.loads(done.stdout)["optimum"] == 4
    assert done.stderr == (
        b"standard input: times are read as ISO 8601 from 'time': "
        b"2026-03-01T10:00:00Z to 2026-03-01T10:00:00Z\n"
    )


def test_a_terminal_gets_a_bar_and_the_answer_stays_clean(small):
    ours, theirs = pty.openpty()
    command, shown = [*TARRY, "replay", *small, "--json"], b""
    env = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=env) as child:
        os.close(theirs)
        with suppress(OSError), os.fdopen(ours, "rb", buffering=0) as terminal:
            while chunk := terminal.read(4096):
                shown += chunk
        assert json.load(child.stdout)["optimum"] == 8
    assert b"the best debounce" in shown
    assert b"times are read as seconds" in shown


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("absent.csv -c c.toml", 2, "cannot read absent.csv: No such file"),
        ("t.csv -c t.csv", 78, "t.csv"),
        ("t.csv -c c.toml --stream z", 2, "the config has no stream 'z': s"),
        ("t.csv -c c.toml --policy envelop", 2, "did you mean envelope?"),
        ("t.csv -c c.toml --policy balance", 2, 'balance needs model = "line"'),
        ("t.csv -c c.toml --report t.csv", 2, "must end in .html"),
        ("t.csv -c c.toml --report absent/r.html", 2, "its folder does not exist"),
    ],
)
def test_a_mistake_is_named(small, monkeypatch, capsys, arguments, status, cause):
    monkeypatch.setattr("sys.argv", ["tarry", "replay", *arguments.split()])
    with pytest.raises(SystemExit) as ended:
        main()
    printed = capsys.readouterr()
    assert (ended.value.code, printed.out) == (status, "")
    assert cause in printed.err


def test_the_sample_is_what_its_generator_makes():
    made = runpy.run_path(ROOT / "examples/cache_purge_trace.py")["lines"]()
    assert list(made) == (ROOT / "examples/cache-purge.csv").read_text().splitlines()


def test_the_manuals_first_example_prints_what_it_shows(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    manual = Path("docs/2-guides/costs-and-replay.md").read_text("utf-8")
    command, shown = re.search(r"\$ tarry replay (.*?)\n(.*?)```", manual, re.DOTALL).groups()
    assert replay(*shlex.split(command), "--report", tmp_path / "r.html") == shown
    assert "<h2>Timeline</h2>" in (tmp_path / "r.html").read_text("utf-8")


def workload(trace, name="medium"):
    return "-c", SHARED / f"workloads/{trace}.toml", "--stream", name, "--policy", "envelope"


@shared
@pytest.mark.parametrize("name", ["light", "medium", "heavy", "heaviest"])
@pytest.mark.parametrize("trace", TRACES)
def test_the_exact_columns_of_the_reference(trace, name):
    reference = table(SHARED / "workloads/reference.csv")
    [row] = [it for it in reference if (it["trace"], it["stream"]) == (trace, name)]
    found = answer(SHARED / f"traces/{trace}.csv", *workload(trace, name))
    [policy] = found["policies"]
    assert found["optimum"] == float(row["optimum_seconds"])
    assert policy["cost"] == float(row["envelope_seconds"])
    assert policy["batches"] == int(row["envelope_batches"])


@shared
@pytest.mark.parametrize(
    ("file", "columns"), [("azure_llm_code.csv", []), ("nasa_http.tsv", ["--location-column=url"])]
)
def test_a_file_as_published_gives_the_clean_files_result(tmp_path, file, columns):
    trace = Path(file).stem
    lines = (SHARED / f"traces/{trace}.csv").read_text().splitlines()[:1_001]
    # The clean file gives a folder's own page a node, where the daemon ignores the last slash.
    (tmp_path / "clean.csv").write_text("\n".join(it.removesuffix("(index)") for it in lines))
    options = *workload(trace), "--schedule"
    published = answer(SHARED / "traces/as-published" / file, *columns, *options)
    assert published == answer(tmp_path / "clean.csv", *options)


@shared
def test_the_published_quakes_give_the_result_of_a_clean_copy(tmp_path):
    """The clean trace covers another region, so the copy is made here."""
    file = SHARED / "traces/as-published/usgs_quakes.csv"
    quakes = [(datetime.fromisoformat(it["time"]).timestamp(), it) for it in table(file)[::-1]]
    lines = [f"{time:.3f},{quake['rms']}" for time, quake in quakes]
    (tmp_path / "clean.csv").write_text("\n".join(["time,position", *lines]))
    options = *workload("usgs_quakes", "heaviest"), "--schedule"
    published = answer(file, "--location-column=rms", *options)
    assert published == answer(tmp_path / "clean.csv", *options)
    assert published["requests"] == 1_000
