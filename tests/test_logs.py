"""The log as a person sees it on a terminal."""

import sys

import pytest
import structlog
from click.testing import CliRunner

from tarry.cli import options, tarry
from tarry.logs import configure_logs


@pytest.fixture
def shown(monkeypatch, capsys):
    """A function that logs one event, and returns its line without the time."""

    def log(level, event, **facts):
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
        configure_logs()
        getattr(structlog.get_logger(), level)(event, **facts)
        return capsys.readouterr().err.partition(" ")[2].removesuffix("\n")

    monkeypatch.setenv("NO_COLOR", "1")
    before = structlog.get_config()
    yield log
    structlog.configure(**before)


def test_the_sentence_comes_first_and_replaces_the_numbers_that_it_explains(shown):
    facts = {"stream": "site", "key": ("eu", "a"), "waited": 2.0, "took": 1.23456}
    line = shown("info", "command", **facts, why="waited 2 s")
    assert line == "[site] command: waited 2 s  key=eu/a took=1.235"


def test_recovery_is_a_sentence(shown):
    line = shown("info", "recovered", pending=3, outbox=1)
    assert line == "recovered 3 waiting requests and 1 unfinished command from the journal"


def test_a_line_of_a_program_stands_alone(shown):
    assert shown("info", "output", stream="site", id="01", line="a  b") == "[site] | a  b"


def test_text_from_a_request_cannot_steer_the_terminal(shown):
    line = shown("warning", "rejected \x1b[2J", topic="a\x1b]0;b", cause="two\nlines here")
    assert line.startswith("warning: rejected ")
    assert line.isprintable()


def test_a_config_that_is_not_read_is_mentioned_on_a_terminal(tmp_path, monkeypatch):
    class Terminal:
        class stderr:
            isatty = staticmethod(lambda: True)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(options, "sys", Terminal)
    assert CliRunner().invoke(tarry, ["check"]).stderr == ""
    (tmp_path / "tarry.toml").touch()
    assert "add -c tarry.toml" in CliRunner().invoke(tarry, ["check"]).stderr
    assert CliRunner().invoke(tarry, ["check", "-c", "tarry.toml"]).stderr == ""
