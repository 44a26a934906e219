"""The manual: its links lead somewhere, its configs load, and the README's example works."""

import re
import subprocess
import tomllib
from pathlib import Path

import pytest

from tarry.config.load import read_settings
from tests.support.daemon import Daemon
from tests.support.programs import wait_for
from tests.support.recipes import add_secrets

ROOT = Path(__file__).parents[1]
README, CONTENTS = ROOT / "README.md", ROOT / "docs" / "README.md"
MANUAL = sorted((ROOT / "docs").glob("*/*.md"))
PAGES = [README, CONTENTS, ROOT / "CONTRIBUTING.md", *MANUAL]
SITE = ROOT / "examples" / "site.toml"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def links(page):
    return re.findall(r'(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)', prose(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", it).lower().replace(" ", "-") for it in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for path, anchor in links(page):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_page_that_a_message_an_alert_or_a_comment_names_exists():
    found = []
    for folder in ("daemon", "deploy", "config", "benchmarks"):
        for file in (ROOT / folder).rglob("*"):
            if file.is_file() and file.suffix != ".pyc":
                text = file.read_text("utf-8", errors="replace")
                found += re.findall(r"\b(docs/[\w/-]+\.md)#?([\w-]*)", text)
    assert ("docs/4-reference/config.md", "") in found  # The error for an unknown key names it.
    for path, anchor in found:
        assert (ROOT / path).exists(), path
        assert not anchor or anchor in anchors(ROOT / path), f"{path}#{anchor}"


@pytest.mark.parametrize("page", [README, CONTENTS], ids=["readme", "contents"])
def test_every_page_is_listed_in(page):
    assert {*MANUAL} <= {page.parent / path for path, _ in links(page)}


def test_every_stream_in_the_manual_loads(tmp_path, monkeypatch):
    """The python model's example has a test of its own, with its module."""
    monkeypatch.chdir(tmp_path)
    add_secrets(tmp_path)
    configs = [it for page in PAGES for it in blocks(page, "toml") if "factory" not in it]
    documents = [it for it in map(tomllib.loads, configs) if "streams" in it]
    assert len(documents) >= 15
    for document in documents:
        assert read_settings(document, None, {}).streams.keys() == document["streams"].keys()


def test_the_readme_quotes_the_example_config():
    assert blocks(README, "toml") == [SITE.read_text("utf-8")]


def test_the_config_in_the_readme_builds_with_make(tmp_path):
    daemon = Daemon(tmp_path, "")
    daemon.file = SITE
    with daemon:
        assert daemon.cli("send", "site/changed/blog").returncode == 0
        wait_for(lambda: daemon.status()["streams"]["site"]["deliveries"]["done"], 60)
        assert "as measured over 1 command" in daemon.cli("status").stdout


def test_every_make_target_in_the_manual_exists():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    targets = {*re.findall(r"(?:`|^|\$ )make ([a-z]+)\b", text, re.MULTILINE)}
    assert {"demo", "test", "deb"} <= targets
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)
