import re
import subprocess
from pathlib import Path

import pytest

from tarry.monitor.http import routes
from tarry.monitor.status import status
from tests.support.daemon import stream
from tests.support.monitored import Process
from tests.support.programs import require

S = 1_000_000
MANUAL = (Path(__file__).parents[2] / "docs/4-reference/metrics.md").read_text()
CONFIG = stream(
    "s", 'cost.levels = ["1s"]', 'fields.id = "id"', 'fields.urgent = "now"', setup="1s"
)
HANDLED = stream("h", 'done = "done/{site}"', 'policy = "immediate"', setup="2s")


def nonzero(samples):
    return {name: value for name, value in samples.items() if value and "_bucket" not in name}


@pytest.fixture
def process():
    process = Process(CONFIG)
    process.take({}, 0)
    return process


@pytest.fixture
def busy(process):
    """A request alone costs 2 s, and two for different pages cost 3 s together."""
    process.receive(0, "in/s/eu/a", {"id": 1})
    process.receive(1 * S, "in/s/eu/b", {"id": 2})  # the optimum is 4 s either way: due at 4 s
    process.receive(2 * S, "in/s/eu/b", {"id": 2})
    process.step(4 * S + 3_000)
    process.receive(10 * S, "in/s/us/a", {"id": 3, "now": True})
    process.receive(11 * S, "in/s/us/a", {"id": 4}, retained=True)
    process.receive(12 * S, "in/s/us/a", "no id")
    process.receive(12 * S, "elsewhere", {})
    for number in (5, 6, 7):  # these stay open, and so cost nothing yet
        process.receive(20 * S, "in/s/eu/a", {"id": number})
    process.receive(20 * S, "tarry/tarry/control", {"op": "cancel", "stream": "s", "id": 7})
    return process


def test_the_values_are_those_worked_out_by_hand(busy):
    assert nonzero(busy.samples("s")) == {
        "tarry_requests_total accepted": 6,
        "tarry_requests_total duplicate": 1,
        "tarry_requests_total retained": 1,
        "tarry_requests_total rejected": 1,
        "tarry_requests_total cancelled": 1,
        "tarry_batches_total deadline": 1,
        "tarry_batches_total urgent": 1,
        "tarry_service_cost_seconds_total": 3 + 2,
        "tarry_wait_cost_seconds_total": 4 + 0,
        "tarry_forced_cost_seconds_total": 2,
        "tarry_optimum_cost_seconds_total": 4 + 2,
        "tarry_unbatched_cost_seconds_total": 3 * 2,
        "tarry_bound_cost_seconds_total": 2 * 6 + 2,
        "tarry_request_wait_seconds_count": 3,
        "tarry_request_wait_seconds_sum": 4 + 3 + 0,
        "tarry_request_done_seconds_count": 3,
        "tarry_request_done_seconds_sum": 4 + 3 + 0,
        "tarry_batch_requests_count": 2,
        "tarry_batch_requests_sum": 3,
        "tarry_timer_lateness_seconds_count": 1,
        "tarry_timer_lateness_seconds_sum": 0.003,
        "tarry_pending_requests": 2,
        "tarry_open_batches": 1,
        "tarry_outbox_commands": 2,
        "tarry_theta": 1,
    }
    assert nonzero(busy.samples("")) == {"tarry_requests_total rejected": 1}


def test_buckets_are_cumulative_and_hold_their_upper_bounds(busy):
    samples = busy.samples("s")

    def buckets(name, *bounds):
        return [samples[f"tarry_{name}_bucket {bound}"] for bound in bounds]

    assert buckets("request_wait_seconds", 0.01, 2.5, 5.0, "+Inf") == [1, 1, 3, 3]
    assert buckets("batch_requests", 1.0, 2.0) == [1, 2]
    assert buckets("timer_lateness_seconds", 0.0025, 0.005) == [0, 1]


def test_every_series_is_there_from_the_start_at_zero(busy):
    fresh = Process(CONFIG)
    fresh.take({}, 0)
    for name in ("s", "", None):
        assert fresh.samples(name).keys() == busy.samples(name).keys()
    assert nonzero(fresh.samples("s")) == {"tarry_theta": 1}
    assert fresh.samples("") == dict.fromkeys(
        ["tarry_requests_total rejected", "tarry_requests_total retained"], 0
    )


def test_commands_of_a_stream_that_is_gone_still_show_after_a_restart(busy):
    after = Process(stream("other"))
    session = after.take(busy.sessions[0].journal, 21 * S)
    assert after.samples("s")["tarry_outbox_commands"] == 3

    again = Process(stream("other"))  # now the stream has nothing but its commands
    session = again.take(session.journal, 22 * S)
    [(number, _)] = session.outbox.take(22 * S, window=1)
    session.outbox.delivered(number)
    session.engine.deliveries.rejected(number, "too large")
    assert nonzero(again.samples("s")) == {
        "tarry_outbox_commands": 3,
        "tarry_set_aside_commands": 1,
        "tarry_failed_commands": 1,
    }


@pytest.mark.parametrize("fault", [{"problem": "stopping"}, {"healthy": False}])
def test_the_ready_gauge_agrees_with_readyz(process, fault):
    def both():
        return process.samples()["tarry_ready"], routes(process)["/readyz"]({}).status

    assert both() == (1, 200)
    vars(process).update(fault)
    assert both() == (0, 503)


def test_only_a_worker_counts_shards_and_a_spare_is_well():
    spare = Process(CONFIG)
    assert not [name for name in spare.samples() if "shards" in name]
    spare.owners = [{"worker": worker, "mine": False} for worker in ("w1", None, None)]
    samples = spare.samples()
    assert (samples["tarry_owned_shards"], samples["tarry_unowned_shards"]) == (0, 2)
    assert (samples["tarry_ready"], nonzero(spare.samples("s"))) == (1, {})


def test_promtool_finds_no_fault(busy):
    busy.owners = []
    command = [require("promtool"), "check", "metrics"]
    checked = subprocess.run(command, input=busy.text(), capture_output=True, text=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


def test_the_manual_lists_exactly_the_metrics_with_their_types_and_labels(busy):
    busy.owners = []
    busy.reload(CONFIG + HANDLED, 100 * S)
    text, exported = busy.text(), {}
    for name, kind in re.findall(r"^# TYPE (\w+) (\w+)", text, re.M):
        labels = re.search(rf"^{name}(?:_count)?(\{{.*\}})? ", text, re.M)[1] or ""
        exported[name] = kind, set(re.findall(r'(\w+)="', labels))
    rows = re.findall(r"^\| `(\w+)` \| (counter|gauge|histogram|summary) \|([^|]*)\|", MANUAL, re.M)
    listed = {name: (kind, set(re.findall(r"\w+", labels))) for name, kind, labels in rows}
    if not Path("/proc/stat").exists():
        listed = {name: it for name, it in listed.items() if not name.startswith("process_")}
    assert listed == exported


def test_the_manual_lists_exactly_the_routes(process):
    cells = re.findall(r"^\| (`/[^|]*)\|", MANUAL, re.M)
    public = {path for path in routes(process) if not path.startswith("/page/")}
    assert set(re.findall(r"`(/[^`]*)`", "".join(cells))) == public


def test_the_manual_lists_exactly_the_fields_of_the_status(process):
    cells = re.findall(r"^\| (`[^|]*)\|", MANUAL.partition("## Status as JSON")[2], re.M)
    whole = status(process)
    assert set(re.findall(r"\w+", "".join(cells))) == {*whole, *whole["streams"]["s"]}
