"""The daemon's state as Prometheus metrics, computed at each scrape."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.metadata import version
from itertools import accumulate

import anyio
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from tarry.core.batch import REASONS
from tarry.core.durations import SECOND
from tarry.engine.effects import OUTCOMES, Outcome
from tarry.monitor.explain import is_braked
from tarry.monitor.totals import DELIVERIES, Histogram, StreamTotals, factor
from tarry.monitor.view import View, backlog_of, clock_skew, states_of, stream_names

STREAMS_A_TURN = 2  # Streams to render in one turn of the event loop, at about 1 ms each.
PAUSE = 0.001  # Seconds between two such turns. A command needs several turns of its own.

_HEADING = re.compile(rb"^(# HELP .*\n# TYPE .*\n)", re.MULTILINE)
_VERSION = version("tarry")
# The outcomes of a message that no stream takes.
_STREAMLESS: tuple[Outcome, ...] = ("rejected", "retained")
_COSTS = {
    "service": "Service cost of the batches served.",
    "wait": "Waiting cost of the batches served: the longest wait in each.",
    "forced": "Service cost of the batches that were served before their policy's deadline.",
    "optimum": "Cost of the best schedule in hindsight for the requests served.",
    "unbatched": "Cost of the requests served, had each been served alone.",
}


class Scraper:
    """Renders /metrics a few streams at a time, so that commands never wait for a scrape.

    All the metrics of one stream are from the same moment.
    """

    def __init__(self, view: View) -> None:
        self._view = view
        self._alone = anyio.Lock()  # Concurrent scrapes would make each turn longer.

    async def text(self) -> bytes:
        families: dict[bytes, list[bytes]] = {}  # A family's samples must stay together.
        async with self._alone:
            names = subjects(self._view)
            for first in range(0, len(names), STREAMS_A_TURN):
                some = registry(self._view, names[first : first + STREAMS_A_TURN])
                _, *parts = _HEADING.split(generate_latest(some))
                for heading, samples in zip(parts[::2], parts[1::2], strict=True):
                    families.setdefault(heading, [heading]).append(samples)
                await anyio.sleep(PAUSE)
        return b"".join(map(b"".join, families.values()))


def registry(view: View, names: Sequence[str] | None = None) -> CollectorRegistry:
    """The metrics of all streams, or of those named. The name "" is the process itself."""
    made = CollectorRegistry()
    made.register(_Collector(view, names))
    if names is None or "" in names:
        ProcessCollector(registry=made)
    return made


def subjects(view: View) -> list[str]:
    """Every name that has metrics. A stream that a reload has removed keeps its counters."""
    return [*dict.fromkeys(["", *view.totals.streams, *stream_names(view)])]


class _Collector(Collector):
    """The source of Tarry's own metrics."""

    def __init__(self, view: View, names: Sequence[str] | None) -> None:
        self._view = view
        self._names = names
        self._streams: dict[str, StreamTotals] = {}

    def collect(self) -> Iterable[Metric]:
        view = self._view
        names = subjects(view) if self._names is None else self._names
        self._streams = {name: view.totals.of(name) for name in names}
        return [
            *self._traffic(),
            *self._deliveries(),
            *self._costs(),
            *self._backlog(),
            *(self._health() if "" in names else ()),
        ]

    def _traffic(self) -> Iterator[Metric]:
        requests = CounterMetricFamily(
            "tarry_requests", "Requests, by outcome.", labels=["stream", "outcome"]
        )
        batches = CounterMetricFamily(
            "tarry_batches", "Batches served, by reason.", labels=["stream", "reason"]
        )
        for name, stream in self._streams.items():
            for outcome in OUTCOMES if name else _STREAMLESS:
                requests.add_metric([name, outcome], stream.outcomes[outcome])
            for reason in REASONS if name else ():
                batches.add_metric([name, reason], stream.reasons[reason])
        yield from (requests, batches)
        named = {(name,): stream for name, stream in self._streams.items() if name}
        yield _histogram(
            "tarry_request_wait_seconds",
            "From a request's arrival to when its batch was due.",
            {labels: it.request_waits for labels, it in named.items()},
        )
        done = SummaryMetricFamily(
            "tarry_request_done_seconds",
            "From a request's arrival until its command was done or, with no handler, issued.",
            labels=["stream"],
        )
        for labels, it in named.items():
            done.add_metric(labels, it.requests_done, it.time_to_done / SECOND)
        yield done
        yield _histogram(
            "tarry_batch_requests",
            "Requests in each batch.",
            {labels: it.batch_sizes for labels, it in named.items()},
            unit=1,
        )
        yield _histogram(
            "tarry_timer_lateness_seconds",
            "From a deadline to when its command was journalled and handed to the link.",
            {labels: it.lateness for labels, it in named.items()},
        )

    def _deliveries(self) -> Iterator[Metric]:
        totals, streams = self._view.totals, self._view.settings.streams
        deliveries = CounterMetricFamily(
            "tarry_deliveries", "Attempts at commands, by outcome.", labels=["stream", "outcome"]
        )
        for name in filter(None, self._streams):
            for outcome in DELIVERIES:
                deliveries.add_metric([name, outcome], totals.of(name).deliveries[outcome])
        yield deliveries
        yield self._by_stream(
            CounterMetricFamily,
            "tarry_held_seconds",
            "The part of the waiting cost that came after the batches' deadlines.",
            lambda name: totals.of(name).held / SECOND,
        )
        handled = {
            name: it
            for name, it in self._streams.items()
            if name in streams and streams[name].start_limits.handler
        }
        yield _histogram(
            "tarry_service_seconds",
            "How long the handler took for each attempt that succeeded.",
            {(name,): it.service_times for name, it in handled.items()},
        )
        yield self._by_stream(
            CounterMetricFamily,
            "tarry_predicted_seconds",
            "The time that the costs in use predicted for the attempts that succeeded.",
            lambda name: handled[name].predicted / SECOND if name in handled else None,
        )
        yield _histogram(
            "tarry_done_seconds",
            "From a batch's first request until its command was done.",
            {(name,): it.done_times for name, it in handled.items()},
        )

    def _costs(self) -> Iterator[Metric]:
        totals = self._view.totals
        for cost, text in _COSTS.items():
            family = CounterMetricFamily(f"tarry_{cost}_cost_seconds", text, labels=["stream"])
            for name in filter(None, self._streams):
                family.add_metric([name], getattr(totals.of(name), cost) / SECOND)
            yield family
        yield self._by_stream(
            CounterMetricFamily,
            "tarry_bound_cost_seconds",
            "The most that the policy allows the batches served to have cost.",
            self._bound,
        )
        yield self._by_stream(GaugeMetricFamily, "tarry_theta", "The θ in use.", self._theta)
        yield self._by_stream(
            CounterMetricFamily,
            "tarry_guard_overrules",
            "Arrivals at which the adaptive policy's guard overruled its advice.",
            lambda name: totals.of(name).cost_bound.overrules,
        )

    def _backlog(self) -> Iterator[Metric]:
        view = self._view
        backlogs = {name: backlog_of(view, name) for name in self._streams}
        gauges: dict[str, tuple[str, Callable[[str], float]]] = {
            "pending_requests": (
                "Requests in open batches.",
                lambda name: sum(state.pending for state in states_of(view, name)),
            ),
            "open_batches": (
                "Keys that have a batch waiting.",
                lambda name: sum(len(state.scheduler.open_keys) for state in states_of(view, name)),
            ),
            "outbox_commands": (
                "Commands not yet taken by the broker or a handler, including those set aside.",
                lambda name: backlogs[name].outbox,
            ),
            "set_aside_commands": (
                "Commands that the broker rejected, kept until a reload or a restart.",
                lambda name: backlogs[name].set_aside,
            ),
            "commands_in_flight": (
                "Commands that a handler has been given, and that have not yet ended.",
                lambda name: backlogs[name].in_flight,
            ),
            "braked": (
                "Whether the stream is slowed down because attempts fail for several keys.",
                lambda name: is_braked(states_of(view, name)),
            ),
            "failed_commands": (
                "Commands that `tarry failed` lists.",
                lambda name: backlogs[name].failed,
            ),
        }
        for name, (text, value) in gauges.items():
            yield self._by_stream(GaugeMetricFamily, f"tarry_{name}", text, value)
        yield self._by_stream(
            CounterMetricFamily,
            "tarry_publish_refusals",
            "Times that the broker refused a command.",
            lambda name: view.totals.of(name).refusals,
        )

    def _health(self) -> Iterator[Metric]:
        work, totals = self._view.work, self._view.totals
        yield GaugeMetricFamily(
            "tarry_mqtt_connected", "Whether the connections to the broker are up.", work.connected
        )
        ready = self._view.healthy and not self._view.problem
        yield GaugeMetricFamily("tarry_ready", "Whether /readyz succeeds.", ready)
        yield GaugeMetricFamily(
            "tarry_reload_failed", "Whether the last reload was refused.", totals.reload_failed
        )
        yield GaugeMetricFamily(
            "tarry_clock_skew_seconds",
            "The sum of the wall clock's steps in this run.",
            clock_skew(self._view),
        )
        yield CounterMetricFamily(
            "tarry_journal_failures", "Commits that failed.", totals.journal_failures
        )
        yield _histogram(
            "tarry_journal_commit_seconds", "Time to commit and sync.", {(): totals.commits}
        )
        if (shards := work.shards()) is not None:
            owned = sum(shard["mine"] for shard in shards)
            orphaned = sum(shard["worker"] is None for shard in shards)
            yield GaugeMetricFamily("tarry_owned_shards", "Shards that this worker owns.", owned)
            yield GaugeMetricFamily("tarry_unowned_shards", "Shards that no worker owns.", orphaned)
        build = GaugeMetricFamily("tarry_build_info", "The running version.", labels=["version"])
        build.add_metric([_VERSION], 1)
        yield build

    def _bound(self, name: str) -> float | None:
        stream = self._view.settings.streams.get(name)
        if stream and factor(stream.policy):
            return self._view.totals.of(name).cost_bound.bound / SECOND
        return None

    def _theta(self, name: str) -> float | None:
        rules = (state.scheduler.rule for state in states_of(self._view, name))
        thetas = [float(rule.theta) for rule in rules if rule.theta is not None]
        return sum(thetas) / len(thetas) if thetas else None

    def _by_stream(
        self,
        kind: type[GaugeMetricFamily | CounterMetricFamily],
        name: str,
        text: str,
        value: Callable[[str], float | None],
    ) -> Metric:
        family = kind(name, text, labels=["stream"])
        for stream in filter(None, self._streams):
            if (found := value(stream)) is not None:
                family.add_metric([stream], found)
        return family


def _histogram(
    name: str, text: str, series: dict[tuple[str, ...], Histogram], unit: int = SECOND
) -> Metric:
    family = HistogramMetricFamily(name, text, labels=[] if () in series else ["stream"])
    for labels, histogram in series.items():
        bounds = [*(str(bound / unit) for bound in histogram.bounds), "+Inf"]
        buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
        family.add_metric(labels, buckets, histogram.sum / unit)
    return family
