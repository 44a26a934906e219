"""Grafana's queries and the recording rules, on a real Prometheus that scrapes `tarry demo`."""

import json
import math
import os
import re
import subprocess
import time
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from tests.support.daemon import TARRY
from tests.support.programs import free_port, listening, require, wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"
RULES = DEPLOY / "prometheus" / "tarry.rules.yml"
DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboards" / "tarry.json").read_text())
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def running(command, log, port, **env):
    with log.open("wb") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | env)
    try:
        wait_for(lambda: listening(port) or process.poll() is not None, 60)
        assert process.poll() is None, log.read_text()
        yield process
    finally:
        process.terminate()
        process.wait(30)


@pytest.fixture
def scraped(tmp_path):
    """A function that queries Prometheus, and the process of the demo."""
    prometheus, web, http = require("prometheus"), free_port(), free_port()
    config = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [f"127.0.0.1:{http}"]}]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))

    def ask(expression):
        url = f"http://127.0.0.1:{web}/api/v1/query?{urlencode({'query': expression})}"
        with DIRECT.open(url, timeout=30) as response:
            results = json.load(response)["data"]["result"]
        samples = [it["metric"] | {"value": float(it["value"][1])} for it in results]
        return [it for it in samples if math.isfinite(it["value"])]

    server = [
        prometheus,
        f"--config.file={tmp_path / 'prometheus.yml'}",
        f"--storage.tsdb.path={tmp_path / 'data'}",
        f"--web.listen-address=127.0.0.1:{web}",
    ]
    addresses = {
        "TARRY_HTTP_LISTEN": f"127.0.0.1:{http}",
        "TARRY_BROKER_LISTEN": f"127.0.0.1:{free_port()}",
    }
    with ExitStack() as stack:
        log = tmp_path / "prometheus.log"
        stack.enter_context(running(server, log, web))
        demo = stack.enter_context(
            running([*TARRY, "demo"], tmp_path / "demo.log", http, **addresses)
        )
        wait_for(lambda: "ready to receive web requests" in log.read_text(), 60)
        yield ask, demo


def test_no_panel_estimates_a_quantile():
    """Interpolating within a bucket gives impossible values, such as a wait above max_wait."""
    assert "histogram_quantile" not in json.dumps(DASHBOARD)


def test_every_query_gets_data_and_the_gauges_say_when_the_daemon_is_down(scraped):
    query, demo = scraped

    def filled(expression):
        values = {"job": "tarry", "stream": ".*", "__rate_interval": "1m", "__range": "1h"}
        return re.sub(r"\$(\w+)", lambda found: values[found[1]], expression)

    wanted = [  # each query, with the labels that its results must have
        (target["expr"], re.findall(r"{{(\w+)}}", target["legendFormat"]))
        for panel in DASHBOARD["panels"]
        if panel["type"] != "row"
        for target in panel["targets"]
    ]
    for variable in DASHBOARD["templating"]["list"][1:]:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        wanted.append((series, [label]))
    wanted += [(name, ["job"]) for name in re.findall(r"record: (\S+)", RULES.read_text())]

    for expression, labels in wanted:

        def answered(expression=expression, labels=labels):
            found = any(set(labels) <= it.keys() for it in query(filled(expression)))
            return found or time.sleep(0.25)  # nothing changes between scrapes

        print(expression)  # the last one shown is the one that failed
        wait_for(answered, 60)

    # promtool's cases make up their series, so they cannot show that the names are the real ones.
    in_cluster = {"tarry_unowned_shards"}
    for name in set(re.findall(r"(?<![:\w])(?:tarry|process)_\w+", RULES.read_text())) - in_cluster:
        assert query(name), name
    assert query("up == 1") and not query('ALERTS{alertname="TarryBoundExceeded"}')

    panels = {panel["title"]: panel for panel in DASHBOARD["panels"]}

    def shown(title):
        """The value of a stat panel, or the text that the panel maps it to."""
        [sample] = query(filled(panels[title]["targets"][0]["expr"]))
        texts = panels[title]["fieldConfig"]["defaults"]["mappings"][0]["options"]
        return texts.get(f"{sample['value']:g}", {}).get("text", sample["value"])

    assert shown("Pending requests") >= 0 and shown("Unowned shards") == 0
    demo.terminate()
    wait_for(lambda: query("up == 0"), 60)
    assert shown("Pending requests") == shown("Unowned shards") == "No data: Tarry is down"
    assert shown("Down or not ready") == 1
