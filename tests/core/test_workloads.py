"""Real traces against figures from an independent implementation, where those are present."""

import csv
from functools import cache
from pathlib import Path

import pytest

from tarry import Batcher, duration, optimum
from tarry.config.load import load
from tests.support.cases import serve_all, total

SHARED = Path(__file__).resolve().parents[3] / "shared"
TRACES = ("azure_llm_code", "flask_commits", "nasa_http", "nyc_flights", "usgs_quakes")

pytestmark = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference workloads are absent")


@cache
def rows(name):
    return list(csv.DictReader((SHARED / name).read_text(encoding="utf-8").splitlines()))


def location(row):
    if "resources" in row:
        return row["resources"].split(";")
    return row.get("node", row.get("position"))


@pytest.mark.parametrize("stream", ["light", "medium", "heavy", "heaviest"])
@pytest.mark.parametrize("trace", TRACES)
def test_the_exact_columns(trace, stream):
    table = rows("workloads/reference.csv")
    [expected] = [row for row in table if (row["trace"], row["stream"]) == (trace, stream)]
    model = load(SHARED / "workloads" / f"{trace}.toml").streams[stream].cost
    requests = [(duration(row["time"]), location(row)) for row in rows(f"traces/{trace}.csv")]
    batcher = Batcher(model)
    batches = serve_all(batcher, requests)
    assert total(batches) == duration(expected["envelope_seconds"])
    assert len(batches) == int(expected["envelope_batches"])
    assert batcher.optimum == duration(expected["optimum_seconds"])
    assert optimum(model, requests).cost == duration(expected["optimum_seconds"])
