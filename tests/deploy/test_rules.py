import re
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support.programs import require

ROOT = Path(__file__).parents[2]
CASES = Path(__file__).with_name("alerts.yml")
RULES = (ROOT / "deploy/prometheus/tarry.rules.yml").read_text()


@pytest.mark.parametrize(
    "arguments",
    [("check", "config", ROOT / "deploy/prometheus/prometheus.yml"), ("test", "rules", CASES)],
    ids=["config", "cases"],
)
def test_promtool_is_content(arguments):
    done = subprocess.run([require("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_alert_has_a_case_and_a_section_in_the_manual():
    alerts = re.findall(r"alert: (\w+)", RULES)
    assert set(re.findall(r'alertname="(\w+)"', CASES.read_text())) == set(alerts)
    page = (ROOT / "docs/3-operate/monitoring.md").read_text()
    assert re.findall(r"^#+ (Tarry\w+)$", page, re.M) == alerts


def test_each_alert_links_to_its_own_section():
    [group] = yaml.safe_load(RULES)["groups"]
    links = {it["alert"]: it["annotations"]["runbook"] for it in group["rules"] if "alert" in it}
    for alert, link in links.items():
        path, anchor = link.split("#")
        assert anchor == alert.lower()
        assert f"# {alert}\n" in (ROOT / path).read_text()
    assert re.findall(r"docs/\S+", RULES) == list(links.values())  # No link goes unchecked.


def test_the_manual_lists_the_recording_rules():
    manual = (ROOT / "docs/4-reference/metrics.md").read_text()
    listed = re.findall(r"^\| `(stream:\S+)`", manual, re.M)
    assert listed == re.findall(r"record: (\S+)", RULES)
