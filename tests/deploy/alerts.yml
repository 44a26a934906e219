# Cases for `promtool test rules`. Most ask for all the alerts that fire, so a stray one fails too.
rule_files: [../../deploy/prometheus/tarry.rules.yml]
evaluation_interval: 1m

tests:
  - name: a restart is quiet, and staying down is not
    interval: 1m
    input_series:
      - {series: 'up{job="tarry", instance="a"}', values: 1 0 1 1 0 0 0}
      - {series: 'up{job="other", instance="b"}', values: 0x6}
    promql_expr_test:
      - &quiet
        expr: count without (alertstate, severity, job) (ALERTS{alertstate="firing"})
        eval_time: 5m
      - {<<: *quiet, eval_time: 6m, exp_samples: [{labels: '{alertname="TarryDown", instance="a"}', value: 1}]}

  - name: no target at all is down too
    interval: 1m
    alert_rule_test:
      - alertname: TarryDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: tarry, severity: critical}
            exp_annotations:
              summary: Tarry is not responding on any address.
              description: Read the log. Exit status 78 means an invalid config, after which systemd does not restart Tarry.
              runbook: docs/3-operate/monitoring.md#tarrydown

  - name: a crash loop that every scrape misses
    interval: 1m
    input_series:
      - &up {series: 'up{job="tarry", instance="a"}', values: 1x120}
      - {series: 'process_start_time_seconds{job="tarry", instance="a"}', values: 0+60x4}
    promql_expr_test:
      - {<<: *quiet, eval_time: 3m}
      - {<<: *quiet, eval_time: 4m, exp_samples: [{labels: '{alertname="TarryRestarting", instance="a"}', value: 1}]}

  - name: disconnected and not ready are told apart, and a spare worker is neither
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_mqtt_connected{instance="a"}', values: 1 0x9}
      - {series: 'tarry_ready{instance="a"}', values: 1 0x9}
      - {series: 'tarry_mqtt_connected{instance="b"}', values: 1x10}
      - {series: 'tarry_ready{instance="b"}', values: 1 0x9}
      - {series: 'tarry_mqtt_connected{instance="spare"}', values: 1x10}
      - {series: 'tarry_ready{instance="spare"}', values: 1x10}
      - {series: 'tarry_owned_shards{instance="spare"}', values: 0x10}
    promql_expr_test:
      - {<<: *quiet, eval_time: 2m}
      - <<: *quiet
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="TarryDisconnected", instance="a"}', value: 1}
          - {labels: '{alertname="TarryNotReady", instance="b"}', value: 1}

  - name: one failed commit is quiet, and a full disk is not
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_journal_failures_total{instance="a"}', values: 0 1x9}
      - {series: 'tarry_journal_failures_total{instance="b"}', values: 0+120x10}
    promql_expr_test:
      - {<<: *quiet, eval_time: 4m, exp_samples: [{labels: '{alertname="TarryJournalFailing", instance="b"}', value: 1}]}

  - name: a handover is quiet, and a shard left alone gives one alert for all workers
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_unowned_shards{instance="a"}', values: 0 2 0 2 2}
      - {series: 'tarry_unowned_shards{instance="b"}', values: 0 2 0 2 2}
    promql_expr_test:
      - {<<: *quiet, eval_time: 1m}
      - {<<: *quiet, eval_time: 4m, exp_samples: [{labels: '{alertname="TarryShardsUnowned"}', value: 1}]}

  - name: an outbox that grows, beside one that is busy and one that moves to another worker
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_outbox_commands{stream="grows", instance="a"}', values: 0x10 5+5x9}
      - {series: 'tarry_set_aside_commands{stream="grows", instance="a"}', values: 0x20}
      - {series: 'tarry_outbox_commands{stream="busy", instance="a"}', values: 0x10 9 4 7 0 8 3 0 6 2 5}
      - {series: 'tarry_set_aside_commands{stream="busy", instance="a"}', values: 0x20}
      - {series: 'tarry_outbox_commands{stream="moves", instance="a"}', values: 3x10 0x9}
      - {series: 'tarry_set_aside_commands{stream="moves", instance="a"}', values: 0x20}
      - {series: 'tarry_outbox_commands{stream="moves", instance="b"}', values: 0x10 3x9}
      - {series: 'tarry_set_aside_commands{stream="moves", instance="b"}', values: 0x20}
    promql_expr_test:
      - {<<: *quiet, eval_time: 15m}
      - {<<: *quiet, eval_time: 17m, exp_samples: [{labels: '{alertname="TarryOutboxGrowing", stream="grows"}', value: 1}]}

  - name: a command set aside is neither growth nor a lasting refusal
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_outbox_commands{stream="large"}', values: 0x10 1x9}
      - {series: 'tarry_set_aside_commands{stream="large"}', values: 0x10 1x9}
      - {series: 'tarry_publish_refusals_total{stream="large"}', values: 0x10 1x9}
      - {series: 'tarry_publish_refusals_total{stream="denied"}', values: 0x10 2+2x9}
    promql_expr_test:
      - <<: *quiet
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="TarryCommandsSetAside", stream="large"}', value: 1}
          - {labels: '{alertname="TarryCommandsRefused", stream="denied"}', value: 1}

  - name: a handler that is down, beside one that is flaky and one retry in a quiet stream
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_deliveries_total{stream="down", outcome="retried"}', values: 0+1x19}
      - {series: 'tarry_deliveries_total{stream="down", outcome="done"}', values: 7x19}
      - {series: 'tarry_deliveries_total{stream="flaky", outcome="retried"}', values: 0+1x19}
      - {series: 'tarry_deliveries_total{stream="flaky", outcome="done"}', values: 0+1x19}
      - {series: 'tarry_deliveries_total{stream="once", outcome="retried"}', values: 0 1x18}
    promql_expr_test:
      - {<<: *quiet, eval_time: 13m, exp_samples: [{labels: '{alertname="TarryHandlerFailing", stream="down"}', value: 1}]}

  - name: a brake that stays on in one worker, beside one that successes keep releasing
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_braked{stream="down", instance="a"}', values: 1x9}
      - {series: 'tarry_braked{stream="down", instance="b"}', values: 0x9}
      - {series: 'tarry_braked{stream="flaky", instance="a"}', values: 1 1 1 0 1 1 1 0 1 1}
    promql_expr_test:
      - {<<: *quiet, eval_time: 4m}
      - {<<: *quiet, eval_time: 6m, exp_samples: [{labels: '{alertname="TarryStreamBraked", stream="down"}', value: 1}]}

  - name: failures that are kept or dropped, and commands that nobody hears
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_failed_commands{stream="kept"}', values: 1x19}
      - {series: 'tarry_set_aside_commands{stream="kept"}', values: 0x19}
      - {series: 'tarry_deliveries_total{stream="dropped", outcome="failed"}', values: 0x15 1x3}
      - {series: 'tarry_deliveries_total{stream="long ago", outcome="failed"}', values: 0 1x18}
      - {series: 'tarry_deliveries_total{stream="alone", outcome="unheard"}', values: 0x15 1x3}
    promql_expr_test:
      - <<: *quiet
        eval_time: 18m
        exp_samples:
          - {labels: '{alertname="TarryCommandsFailed", stream="kept"}', value: 1}
          - {labels: '{alertname="TarryCommandsFailed", stream="dropped"}', value: 1}
          - {labels: '{alertname="TarryCommandsUnheard", stream="alone"}', value: 1}

  - name: a step of the clock is told for an hour
    interval: 1m
    input_series:
      - {series: 'up{job="tarry", instance="a"}', values: 1x70}
      - {series: 'tarry_clock_skew_seconds{instance="a"}', values: 0 -900x69}
    promql_expr_test:
      - {<<: *quiet, eval_time: 2m, exp_samples: [{labels: '{alertname="TarryClockStepped", instance="a"}', value: 1}]}
      - {<<: *quiet, eval_time: 65m}

  - name: one late command in ten, beside a prompt stream and an idle one
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_timer_lateness_seconds_bucket{stream="late", le="0.25"}', values: 0+90x15}
      - {series: 'tarry_timer_lateness_seconds_bucket{stream="late", le="0.5"}', values: 0+100x15}
      - {series: 'tarry_timer_lateness_seconds_bucket{stream="late", le="+Inf"}', values: 0+100x15}
      - {series: 'tarry_timer_lateness_seconds_bucket{stream="prompt", le="0.25"}', values: 0+999x15}
      - {series: 'tarry_timer_lateness_seconds_bucket{stream="prompt", le="0.5"}', values: 0+1000x15}
      - {series: 'tarry_timer_lateness_seconds_bucket{stream="prompt", le="+Inf"}', values: 0+1000x15}
      - {series: 'tarry_timer_lateness_seconds_bucket{stream="idle", le="0.25"}', values: 0x15}
      - {series: 'tarry_timer_lateness_seconds_bucket{stream="idle", le="+Inf"}', values: 0x15}
    promql_expr_test:
      - {<<: *quiet, eval_time: 12m, exp_samples: [{labels: '{alertname="TarryTimerLate", stream="late"}', value: 1}]}

  - name: rejections that go on, with or without a stream, beside a single burst
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_requests_total{stream="s", outcome="rejected"}', values: 0+1x20}
      - {series: 'tarry_requests_total{outcome="rejected"}', values: 0+1x20}
      - {series: 'tarry_requests_total{stream="burst", outcome="rejected"}', values: 0 500x19}
      - {series: 'tarry_requests_total{stream="burst", outcome="duplicate"}', values: 0+9x20}
    promql_expr_test:
      - <<: *quiet
        eval_time: 17m
        exp_samples:
          - {labels: '{alertname="TarryRejectingRequests", stream="s"}', value: 1}
          - {labels: '{alertname="TarryRejectingRequests"}', value: 1}

  - name: a failed reload, and one that is fixed at once
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_reload_failed{instance="a"}', values: 0 1x6}
      - {series: 'tarry_reload_failed{instance="b"}', values: 0 1 1 0x4}
    promql_expr_test:
      - {<<: *quiet, eval_time: 6m, exp_samples: [{labels: '{alertname="TarryReloadFailed", instance="a"}', value: 1}]}

  - name: the bound is exceeded on one worker, whatever another has to spare
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_service_cost_seconds_total{stream="s", instance="a"}', values: 0 1 2}
      - {series: 'tarry_wait_cost_seconds_total{stream="s", instance="a"}', values: 0 1 2.000001}
      - {series: 'tarry_bound_cost_seconds_total{stream="s", instance="a"}', values: 0 2 4}
      - {series: 'tarry_service_cost_seconds_total{stream="s", instance="b"}', values: 0 1 2}
      - {series: 'tarry_wait_cost_seconds_total{stream="s", instance="b"}', values: 0 1 2}
      - {series: 'tarry_bound_cost_seconds_total{stream="s", instance="b"}', values: 0 9 18}
    promql_expr_test:
      - {<<: *quiet, eval_time: 1m}
      - {<<: *quiet, eval_time: 2m, exp_samples: [{labels: '{alertname="TarryBoundExceeded", stream="s", instance="a"}', value: 1}]}

  - name: rounding, earlier savings that are spent, and a timer do not exceed the bound
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_service_cost_seconds_total{stream="rounding"}', values: 0 0.1 0.1}
      - {series: 'tarry_wait_cost_seconds_total{stream="rounding"}', values: 0 0.2 0.2}
      - {series: 'tarry_bound_cost_seconds_total{stream="rounding"}', values: 0 0.3 0.3}
      - {series: 'tarry_service_cost_seconds_total{stream="spends"}', values: 10 20 30}
      - {series: 'tarry_wait_cost_seconds_total{stream="spends"}', values: 0 30 60}
      - {series: 'tarry_bound_cost_seconds_total{stream="spends"}', values: 50 70 90}
      - {series: 'tarry_service_cost_seconds_total{stream="timer"}', values: 0 1 2}
      - {series: 'tarry_wait_cost_seconds_total{stream="timer"}', values: 0 99 198}
    promql_expr_test:
      - {<<: *quiet, eval_time: 2m}

  - name: caps force most batches only of the first stream
    interval: 1m
    input_series:
      - *up
      - {series: 'tarry_batches_total{stream="capped", reason="max_wait"}', values: 0+6x40}
      - {series: 'tarry_batches_total{stream="capped", reason="deadline"}', values: 0+4x40}
      - {series: 'tarry_batches_total{stream="shared", reason="max_wait", instance="a"}', values: 0+4x40}
      - {series: 'tarry_batches_total{stream="shared", reason="deadline", instance="b"}', values: 0+6x40}
      - {series: 'tarry_batches_total{stream="urgent", reason="urgent"}', values: 0+9x40}
      - {series: 'tarry_batches_total{stream="rare", reason="max_wait"}', values: 0 2x39}
    promql_expr_test:
      - {<<: *quiet, eval_time: 35m, exp_samples: [{labels: '{alertname="TarryMostBatchesForced", stream="capped"}', value: 1}]}

  - name: cost ratios are of the sums over workers
    interval: 1m
    input_series:
      - {series: 'tarry_service_cost_seconds_total{stream="s", instance="a"}', values: 0+60x5}
      - {series: 'tarry_wait_cost_seconds_total{stream="s", instance="a"}', values: 0+60x5}
      - {series: 'tarry_optimum_cost_seconds_total{stream="s", instance="a"}', values: 0+60x5}
      - {series: 'tarry_unbatched_cost_seconds_total{stream="s", instance="a"}', values: 0+60x5}
      - {series: 'tarry_service_cost_seconds_total{stream="s", instance="b"}', values: 0+120x5}
      - {series: 'tarry_wait_cost_seconds_total{stream="s", instance="b"}', values: 0+60x5}
      - {series: 'tarry_optimum_cost_seconds_total{stream="s", instance="b"}', values: 0+180x5}
      - {series: 'tarry_unbatched_cost_seconds_total{stream="s", instance="b"}', values: 0+540x5}
    promql_expr_test:
      - expr: '{__name__=~"stream:tarry_cost.*"}'
        eval_time: 5m
        exp_samples:
          - {labels: 'stream:tarry_cost_seconds:rate5m{stream="s"}', value: 5}
          - {labels: 'stream:tarry_cost_per_optimum:ratio_rate5m{stream="s"}', value: 1.25}
          - {labels: 'stream:tarry_cost_per_unbatched:ratio_rate5m{stream="s"}', value: 0.5}
