# Prometheus rules for Tarry. They work for one daemon or for several workers: rules about traffic
# add up all the workers of a job, and rules about health look at each process.
#
# Each alert's `runbook` names the section of Tarry's manual that says what to do. The path starts
# at the root of the repository, or at /usr/share/doc/tarry if you installed the Debian package.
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
          summary: Tarry is not responding on {{ or $labels.instance "any address" }}.
          description: Read the log. Exit status 78 means an invalid config, after which systemd does not restart Tarry.
          runbook: docs/3-operate/monitoring.md#tarrydown

      - alert: TarryRestarting
        expr: changes(process_start_time_seconds{job="tarry"}[15m]) > 3
        labels: {severity: critical}
        annotations:
          summary: Tarry on {{ $labels.instance }} keeps restarting.
          description: Read the last lines of the log before each start.
          runbook: docs/3-operate/monitoring.md#tarryrestarting

      - alert: TarryDisconnected
        expr: tarry_mqtt_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Tarry on {{ $labels.instance }} has no connection to its broker.
          description: Run `tarry status` to see the cause. Tarry keeps its commands until it has reconnected.
          runbook: docs/3-operate/monitoring.md#tarrydisconnected

      - alert: TarryNotReady
        expr: tarry_ready == 0 and tarry_mqtt_connected == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Tarry on {{ $labels.instance }} is connected to its broker, but is not ready.
          description: Run `tarry status` to see the cause.
          runbook: docs/3-operate/monitoring.md#tarrynotready

      - alert: TarryJournalFailing
        expr: rate(tarry_journal_failures_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Tarry on {{ $labels.instance }} cannot write its journal.
          description: Free some disk space, or fix the database. New requests wait at the broker meanwhile.
          runbook: docs/3-operate/monitoring.md#tarryjournalfailing

      - alert: TarryShardsUnowned
        expr: max by (job) (tarry_unowned_shards) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some shards have no worker ({{ $value }} in all).
          description: Check that the workers can reach PostgreSQL and have the same streams.
          runbook: docs/3-operate/monitoring.md#tarryshardsunowned

      - alert: TarryHandlerFailing
        expr: >
          sum by (job, stream) (increase(tarry_deliveries_total{outcome="retried"}[10m])) > 0
          unless sum by (job, stream) (increase(tarry_deliveries_total{outcome="done"}[10m])) > 0
        for: 11m
        labels: {severity: critical}
        annotations:
          summary: Stream {{ $labels.stream }} keeps retrying commands, and none has succeeded.
          description: Run `tarry status` to see the latest failure. The log has the handler's output.
          runbook: docs/3-operate/monitoring.md#tarryhandlerfailing

      - alert: TarryStreamBraked
        expr: max by (job, stream) (tarry_braked) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Stream {{ $labels.stream }} is slowed down, because attempts are failing for several keys.
          description: The destination may be down. Run `tarry status` to see the latest failure.
          runbook: docs/3-operate/monitoring.md#tarrystreambraked

      # The second condition covers streams with on_failure = "drop", which keep no failed commands.
      - alert: TarryCommandsFailed
        expr: >
          sum by (job, stream) (tarry_failed_commands - tarry_set_aside_commands) > 0
          or sum by (job, stream) (increase(tarry_deliveries_total{outcome="failed"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Stream {{ $labels.stream }} has failed commands.
          description: Run `tarry failed` to see why, and to retry or drop them.
          runbook: docs/3-operate/monitoring.md#tarrycommandsfailed

      - alert: TarryCommandsUnheard
        expr: sum by (job, stream) (increase(tarry_deliveries_total{outcome="unheard"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Stream {{ $labels.stream }} published commands that had no subscriber.
          description: Check the stream's publish topic, and give the consumer a persistent session.
          runbook: docs/3-operate/monitoring.md#tarrycommandsunheard

      - alert: TarryOutboxGrowing
        expr: stream:tarry_waiting_commands:sum > stream:tarry_waiting_commands:sum offset 10m
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Stream {{ $labels.stream }} has a growing backlog of unsent commands.
          description: The broker or the handler is down, too slow, or refusing them. Read the log.
          runbook: docs/3-operate/monitoring.md#tarryoutboxgrowing

      - alert: TarryCommandsRefused
        expr: sum by (job, stream) (rate(tarry_publish_refusals_total[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The broker keeps refusing the commands of stream {{ $labels.stream }}.
          description: Check the broker's ACL and quotas for the stream's publish topic.
          runbook: docs/3-operate/monitoring.md#tarrycommandsrefused

      - alert: TarryCommandsSetAside
        expr: sum by (job, stream) (tarry_set_aside_commands) > 0
        labels: {severity: warning}
        annotations:
          summary: Stream {{ $labels.stream }} has commands that the broker cannot accept ({{ $value }} in all).
          description: Raise the broker's size limit or allow the topic, then run `tarry failed --retry all`.
          runbook: docs/3-operate/monitoring.md#tarrycommandssetaside

      - alert: TarryTimerLate
        expr: stream:tarry_timer_lateness_seconds:p99_5m > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Stream {{ $labels.stream }} issues some commands over 250 ms after their deadlines.
          description: Check the dashboard for slow journal commits, or for a fully used CPU core.
          runbook: docs/3-operate/monitoring.md#tarrytimerlate

      - alert: TarryRejectingRequests
        expr: sum by (job, stream) (rate(tarry_requests_total{outcome="rejected"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Tarry keeps rejecting requests for {{ or $labels.stream "topics that match no stream" }}.
          description: The log and the live page give the topic and the reason.
          runbook: docs/3-operate/monitoring.md#tarryrejectingrequests

      - alert: TarryReloadFailed
        expr: tarry_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Tarry on {{ $labels.instance }} refused its new config, and is still using the old one.
          description: Run `tarry check`, fix the file and reload. Tarry cannot restart on an invalid config.
          runbook: docs/3-operate/monitoring.md#tarryreloadfailed

      # This compares totals and not rates, because the guarantee covers the whole time since the
      # process started, and not each window. Tarry updates all three counters together. The cost
      # can equal the bound exactly, so the last factor allows for floating-point rounding.
      - alert: TarryBoundExceeded
        expr: >
          tarry_service_cost_seconds_total + tarry_wait_cost_seconds_total
          > tarry_bound_cost_seconds_total * (1 + 1e-12)
        labels: {severity: warning}
        annotations:
          summary: Stream {{ $labels.stream }} has cost more than its policy guarantees.
          description: If the stream has a python cost function, test it with `tarry check`. Otherwise, report a bug.
          runbook: docs/3-operate/monitoring.md#tarryboundexceeded

      - alert: TarryClockStepped
        expr: >
          abs(tarry_clock_skew_seconds) > 5
          unless abs(tarry_clock_skew_seconds - tarry_clock_skew_seconds offset 1h) < 5
        labels: {severity: info}
        annotations:
          summary: The system clock of {{ $labels.instance }} has jumped.
          description: Deadlines were not affected, but commands from before the jump carry times from the old clock.
          runbook: docs/3-operate/monitoring.md#tarryclockstepped

      # The reasons urgent, flush, reload, busy and max_locations are intended, so they do not count.
      - alert: TarryMostBatchesForced
        expr: >
          sum by (job, stream) (increase(tarry_batches_total{reason=~"max_.*|footprint", reason!="max_locations"}[1h]))
          / (sum by (job, stream) (increase(tarry_batches_total[1h])) >= 10)
          > 0.5
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Limits such as max_wait end most batches of stream {{ $labels.stream }}.
          description: The dashboard's "Batches by reason" shows which limit. Raise it, or lower the stream's costs.
          runbook: docs/3-operate/monitoring.md#tarrymostbatchesforced
