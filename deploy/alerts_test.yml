# Each alert is silent at first, and then fires for what is bad and for nothing that is good.
rule_files: [alerts.yml]
tests:
  - name: the achieved rate adds up across a change of owner
    interval: 1m
    input_series:
      - {series: 'sluice_jobs_released_total{job="sluice",instance="a",queue="q"}', values: 0+600x10 stale}
      - {series: 'sluice_queue_rate{job="sluice",instance="a",queue="q"}', values: 10x10 stale}
      - {series: 'sluice_jobs_released_total{job="sluice",instance="b",queue="q"}', values: _x10 0+600x20}
      - {series: 'sluice_queue_rate{job="sluice",instance="b",queue="q"}', values: _x10 10x20}
    promql_expr_test:
      - expr: round(queue:sluice_achieved_to_set_rate:ratio5m, 0.25)
        eval_time: 9m
        exp_samples: [{labels: '{job="sluice",queue="q"}', value: 1}]
      - expr: round(queue:sluice_achieved_to_set_rate:ratio5m, 0.25)
        eval_time: 13m
        exp_samples: [{labels: '{job="sluice",queue="q"}', value: 1}]
      - expr: round(queue:sluice_achieved_to_set_rate:ratio5m, 0.25)
        eval_time: 20m
        exp_samples: [{labels: '{job="sluice",queue="q"}', value: 1}]

  - name: SluiceNodeDown
    interval: 1m
    input_series:
      - {series: 'up{job="sluice",instance="a"}', values: 0x40}
      - {series: 'up{job="sluice",instance="b"}', values: 1x40}
    alert_rule_test:
      - {alertname: SluiceNodeDown, eval_time: 1m}
      - alertname: SluiceNodeDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: sluice, instance: a}
            exp_annotations: {summary: "Sluice at a does not answer."}

  - name: SluiceQueueUnavailable
    interval: 1m
    input_series:
      - {series: 'sluice_queue_owned{job="sluice",instance="a",queue="bad"}', values: 0x40}
      - {series: 'sluice_queue_owned{job="sluice",instance="a",queue="good"}', values: 0x40}
      - {series: 'sluice_queue_owned{job="sluice",instance="b",queue="good"}', values: 1x40}
      - {series: 'sluice_queue_ready{job="sluice",instance="b",queue="good"}', values: 1x40}
    alert_rule_test:
      - {alertname: SluiceQueueUnavailable, eval_time: 1m}
      - alertname: SluiceQueueUnavailable
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: sluice, queue: bad}
            exp_annotations: {summary: "Queue bad cannot accept jobs. Its status says why."}

  - name: SluiceQueueRefusing
    interval: 1m
    input_series:
      - {series: 'sluice_jobs_refused_total{job="sluice",instance="a",queue="bad",code="queue_full"}', values: 0+5x40}
      - {series: 'sluice_jobs_refused_total{job="sluice",instance="a",queue="good",code="invalid_request"}', values: 0+5x40}
    alert_rule_test:
      - {alertname: SluiceQueueRefusing, eval_time: 1m}
      - alertname: SluiceQueueRefusing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sluice, queue: bad}
            exp_annotations: {summary: "Queue bad keeps refusing jobs for lack of room."}

  - name: SluiceQueueAlmostFull
    interval: 1m
    input_series:
      - {series: 'sluice_queue_jobs{job="sluice",instance="a",queue="bad",state="parked"}', values: 95x40}
      - {series: 'sluice_queue_park_capacity{job="sluice",instance="a",queue="bad"}', values: 100x40}
      - {series: 'sluice_queue_bytes{job="sluice",instance="a",queue="good"}', values: 99x40}
      - {series: 'sluice_queue_result_bytes{job="sluice",instance="a",queue="good"}', values: 49x40}
      - {series: 'sluice_queue_max_bytes{job="sluice",instance="a",queue="good"}', values: 100x40}
    alert_rule_test:
      - {alertname: SluiceQueueAlmostFull, eval_time: 1m}
      - alertname: SluiceQueueAlmostFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sluice, queue: bad}
            exp_annotations: {summary: "Queue bad has used over 90% of its max_bytes or its park."}

  - name: SluiceNoConsumers
    interval: 1m
    input_series:
      - {series: 'sluice_queue_bottleneck{job="sluice",instance="a",queue="bad",cause="no_consumers"}', values: 1x40}
      - {series: 'sluice_queue_bottleneck{job="sluice",instance="a",queue="good",cause="paused"}', values: 1x40}
    alert_rule_test:
      - {alertname: SluiceNoConsumers, eval_time: 1m}
      - alertname: SluiceNoConsumers
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sluice, queue: bad}
            exp_annotations: {summary: "Jobs are due in queue bad, and nobody pulls."}

  - name: SluiceBelowSetRate
    interval: 1m
    input_series:
      - {series: 'sluice_jobs_released_total{job="sluice",instance="a",queue="bad"}', values: 0+300x40}
      - {series: 'sluice_queue_rate{job="sluice",instance="a",queue="bad"}', values: 10x40}
      - {series: 'sluice_queue_bottleneck{job="sluice",instance="a",queue="bad",cause="consumers"}', values: 1x40}
      - {series: 'sluice_jobs_released_total{job="sluice",instance="a",queue="good"}', values: 0+600x40}
      - {series: 'sluice_queue_rate{job="sluice",instance="a",queue="good"}', values: 10x40}
      - {series: 'sluice_queue_bottleneck{job="sluice",instance="a",queue="good",cause="rate"}', values: 1x40}
      - {series: 'sluice_jobs_released_total{job="sluice",instance="a",queue="idle"}', values: 0x40}
      - {series: 'sluice_queue_rate{job="sluice",instance="a",queue="idle"}', values: 10x40}
      - {series: 'sluice_queue_bottleneck{job="sluice",instance="a",queue="idle",cause="none"}', values: 1x40}
    alert_rule_test:
      - {alertname: SluiceBelowSetRate, eval_time: 1m}
      - alertname: SluiceBelowSetRate
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sluice, queue: bad}
            exp_annotations: {summary: "Queue bad has work waiting, and releases under 90% of its rate."}

  - name: SluiceUpstreamDown
    interval: 1m
    input_series:
      - {series: 'sluice_queue_bottleneck{job="sluice",instance="a",queue="bad",cause="upstream_down"}', values: 1x40}
      - {series: 'sluice_queue_bottleneck{job="sluice",instance="a",queue="good",cause="recovering"}', values: 1x40}
    alert_rule_test:
      - {alertname: SluiceUpstreamDown, eval_time: 1m}
      - alertname: SluiceUpstreamDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sluice, queue: bad}
            exp_annotations: {summary: "The receiver of queue bad is down, and its jobs are waiting."}

  - name: SluiceJobsDying
    interval: 1m
    input_series:
      - {series: 'sluice_jobs_ended_total{job="sluice",instance="a",queue="bad",state="dead"}', values: 0+1x40}
      - {series: 'sluice_jobs_ended_total{job="sluice",instance="a",queue="good",state="dead"}', values: 7x40}
      - {series: 'sluice_jobs_ended_total{job="sluice",instance="a",queue="good",state="done"}', values: 0+9x40}
    alert_rule_test:
      - {alertname: SluiceJobsDying, eval_time: 1m}
      - alertname: SluiceJobsDying
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sluice, queue: bad}
            exp_annotations: {summary: "Jobs of queue bad have died. Read their errors, then replay or purge them."}

  - name: SluiceStreamBlocked
    interval: 1m
    input_series:
      - {series: 'sluice_jetstream_blocked{job="sluice",instance="a",queue="bad",role="source"}', values: 1x40}
      - {series: 'sluice_jetstream_blocked{job="sluice",instance="a",queue="good",role="relay"}', values: 0x40}
    alert_rule_test:
      - {alertname: SluiceStreamBlocked, eval_time: 1m}
      - alertname: SluiceStreamBlocked
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sluice, queue: bad}
            exp_annotations: {summary: "The source or relay of queue bad cannot use its stream."}

  - name: SluiceLimitStoreFailing
    interval: 1m
    input_series:
      - {series: 'sluice_limit_store_errors_total{job="sluice",instance="a",limit="api"}', values: 0+3x40}
      - {series: 'sluice_limit_store_errors_total{job="sluice",instance="b",limit="api"}', values: 3x40}
    alert_rule_test:
      - {alertname: SluiceLimitStoreFailing, eval_time: 1m}
      - alertname: SluiceLimitStoreFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sluice, instance: a}
            exp_annotations: {summary: "Limits at a get no answer from their store, and follow on_store_error."}

  - name: SluiceConfigRefused
    interval: 1m
    input_series:
      - {series: 'sluice_config_refused{job="sluice",instance="a"}', values: 1x40}
      - {series: 'sluice_config_refused{job="sluice",instance="b"}', values: 0x40}
    alert_rule_test:
      - {alertname: SluiceConfigRefused, eval_time: 1m}
      - alertname: SluiceConfigRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sluice, instance: a}
            exp_annotations: {summary: "Sluice at a has refused its configuration file, and would not start with it."}

  - name: SluiceConfigsDiffer
    interval: 1m
    input_series:
      - {series: 'sluice_cluster_differing_configs{job="sluice",instance="a"}', values: 1x40}
      - {series: 'sluice_cluster_differing_configs{job="other",instance="c"}', values: 0x40}
    alert_rule_test:
      - {alertname: SluiceConfigsDiffer, eval_time: 1m}
      - alertname: SluiceConfigsDiffer
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sluice}
            exp_annotations: {summary: "The nodes of sluice have different configurations."}
