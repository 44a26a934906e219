# Traffic is summed by stream over the workers of a job, and health is judged for each process.
# docs/alerts.md says more about each alert.
groups:
  - name: tarry
    rules:
      - record: stream:tarry_requests:rate5m
        expr: sum by (job, stream, outcome) (rate(tarry_requests_total[5m]))

      - record: stream:tarry_batches:rate5m
        expr: sum by (job, stream, reason) (rate(tarry_batches_total[5m]))

      - record: stream:tarry_cost_seconds:rate5m
        expr: >
          sum by (job, stream) (
            rate(tarry_service_cost_seconds_total[5m]) + rate(tarry_wait_cost_seconds_total[5m])
          )

      - record: stream:tarry_cost_per_optimum:ratio_rate5m
        expr: >
          stream:tarry_cost_seconds:rate5m
          / (sum by (job, stream) (rate(tarry_optimum_cost_seconds_total[5m])) > 0)

      - record: stream:tarry_cost_per_unbatched:ratio_rate5m
        expr: >
          stream:tarry_cost_seconds:rate5m
          / (sum by (job, stream) (rate(tarry_unbatched_cost_seconds_total[5m])) > 0)

      - record: stream:tarry_timer_lateness_seconds:p99_5m
        expr: >
          histogram_quantile(
            0.99, sum by (job, stream, le) (rate(tarry_timer_lateness_seconds_bucket[5m]))
          )

      - record: stream:tarry_waiting_commands:sum
        expr: sum by (job, stream) (tarry_outbox_commands - tarry_set_aside_commands)

      - alert: TarryDown
        expr: up{job="tarry"} == 0 or absent(up{job="tarry"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Tarry does not answer on {{ or $labels.instance "any address" }}.
          description: Read its log. Exit status 78 is a bad config, and is not restarted.

      - alert: TarryRestarting
        expr: changes(process_start_time_seconds{job="tarry"}[15m]) > 3
        labels: {severity: critical}
        annotations:
          summary: Tarry on {{ $labels.instance }} keeps restarting.
          description: Read the last lines of each run in its log.

      - alert: TarryDisconnected
        expr: tarry_mqtt_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Tarry on {{ $labels.instance }} has no connection to its broker.
          description: /readyz names the cause. Commands wait in the outbox meanwhile.

      - alert: TarryNotReady
        expr: tarry_ready == 0 and tarry_mqtt_connected == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Tarry on {{ $labels.instance }} is connected, but not ready.
          description: /readyz names the cause.

      - alert: TarryJournalFailing
        expr: rate(tarry_journal_failures_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Tarry on {{ $labels.instance }} cannot write its journal.
          description: Free some disk space, or mend the database. Requests wait with the broker.

      - alert: TarryShardsUnowned
        expr: max by (job) (tarry_unowned_shards) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No worker serves {{ $value }} of the shards.
          description: Check that the workers reach PostgreSQL and have the same streams.

      - alert: TarryHandlerFailing
        expr: >
          sum by (job, stream) (increase(tarry_deliveries_total{outcome="retried"}[10m])) > 0
          unless sum by (job, stream) (increase(tarry_deliveries_total{outcome="done"}[10m])) > 0
        for: 11m
        labels: {severity: critical}
        annotations:
          summary: The handler of {{ $labels.stream }} is retried, and gets nothing done.
          description: The log and the live page give the cause of each attempt's end.

      - alert: TarryStreamBraked
        expr: max by (job, stream) (tarry_braked) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Tarry has slowed {{ $labels.stream }} down, because attempts fail for several keys.
          description: The destination may be down. `tarry status` shows the latest failure.

      # The second half is for on_failure = "drop", which keeps nothing.
      - alert: TarryCommandsFailed
        expr: >
          sum by (job, stream) (tarry_failed_commands - tarry_set_aside_commands) > 0
          or sum by (job, stream) (increase(tarry_deliveries_total{outcome="failed"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Commands of {{ $labels.stream }} have failed.
          description: Run `tarry failed` to see why, and to retry or drop them.

      - alert: TarryCommandsUnheard
        expr: sum by (job, stream) (increase(tarry_deliveries_total{outcome="unheard"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Nobody subscribes to the commands of {{ $labels.stream }}.
          description: Start the consumer with a persistent session, or mend the stream's topic.

      - alert: TarryOutboxGrowing
        expr: stream:tarry_waiting_commands:sum > stream:tarry_waiting_commands:sum offset 10m
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Commands of {{ $labels.stream }} are piling up in the outbox.
          description: The broker or the handler is away or slow, or refuses them. See the log.

      - alert: TarryCommandsRefused
        expr: sum by (job, stream) (rate(tarry_publish_refusals_total[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The broker keeps refusing commands of {{ $labels.stream }}.
          description: Check the broker's ACL and quotas for the stream's output topic.

      - alert: TarryCommandsSetAside
        expr: sum by (job, stream) (tarry_set_aside_commands) > 0
        labels: {severity: warning}
        annotations:
          summary: The broker cannot take {{ $value }} of the commands of {{ $labels.stream }}.
          description: Raise the broker's size limit or allow the topic, then `tarry failed --retry all`.

      - alert: TarryTimerLate
        expr: stream:tarry_timer_lateness_seconds:p99_5m > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Commands of {{ $labels.stream }} leave over 250 ms after their deadlines.
          description: Compare the journal's commit time and the CPU in use on the dashboard.

      - alert: TarryRejectingRequests
        expr: sum by (job, stream) (rate(tarry_requests_total{outcome="rejected"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Requests for {{ or $labels.stream "no stream" }} keep being rejected.
          description: The log and the live page give the topic and the reason.

      - alert: TarryReloadFailed
        expr: tarry_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Tarry on {{ $labels.instance }} refused its new config, and runs the old one.
          description: Run `tarry check`, mend the file and reload, before anything restarts it.

      # A process counts both sides at the same moment, so they compare as they are. Rates would
      # not: the promise holds from the start, not for each window. Tight cases meet the bound
      # exactly, and the last factor absorbs the rounding of floats.
      - alert: TarryBoundExceeded
        expr: >
          tarry_service_cost_seconds_total + tarry_wait_cost_seconds_total
          > tarry_bound_cost_seconds_total * (1 + 1e-12)
        labels: {severity: warning}
        annotations:
          summary: Batches of {{ $labels.stream }} have cost more than its policy promises.
          description: Run `tarry check` on a python cost function. Otherwise, report a bug.

      - alert: TarryClockStepped
        expr: >
          abs(tarry_clock_skew_seconds) > 5
          unless abs(tarry_clock_skew_seconds - tarry_clock_skew_seconds offset 1h) < 5
        labels: {severity: info}
        annotations:
          summary: The clock of {{ $labels.instance }} has been stepped.
          description: Deadlines held, but earlier commands carry the earlier clock's times.

      # Not urgent, flush, reload, busy or max_locations, which someone asked for.
      - alert: TarryMostBatchesForced
        expr: >
          sum by (job, stream) (increase(tarry_batches_total{reason=~"max_.*|footprint", reason!="max_locations"}[1h]))
          / (sum by (job, stream) (increase(tarry_batches_total[1h])) >= 10)
          > 0.5
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Caps, and not the policy, end most batches of {{ $labels.stream }}.
          description: See the reasons on the dashboard, then raise that cap or lower the costs.
