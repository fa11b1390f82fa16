# Rules for Prometheus. They take each scrape job for one cluster, and SluiceNodeDown
# takes its name to be sluice. To test them: promtool test rules alerts_test.yml
groups:
  - name: sluice
    rules:
      - record: queue:sluice_achieved_to_set_rate:ratio5m
        expr: sum by (job, queue) (rate(sluice_jobs_released_total[5m])) / max by (job, queue) (sluice_queue_rate > 0)

      - alert: SluiceNodeDown
        expr: up{job="sluice"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Sluice at {{ $labels.instance }} does not answer.

      - alert: SluiceQueueUnavailable
        expr: max by (job, queue) (sluice_queue_ready) == 0 or max by (job, queue) (sluice_queue_owned) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Queue {{ $labels.queue }} cannot accept jobs. Its status says why.

      - alert: SluiceQueueRefusing
        expr: sum by (job, queue) (rate(sluice_jobs_refused_total{code=~".*_full"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Queue {{ $labels.queue }} keeps refusing jobs for lack of room.

      - alert: SluiceQueueAlmostFull
        expr: |
          max by (job, queue) ((sluice_queue_bytes - sluice_queue_result_bytes or sluice_queue_bytes) / sluice_queue_max_bytes) > 0.9
          or max by (job, queue) (sluice_queue_jobs{state="parked"} / ignoring (state) (sluice_queue_park_capacity > 0)) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Queue {{ $labels.queue }} has used over 90% of its max_bytes or its park.

      - alert: SluiceNoConsumers
        expr: max by (job, queue) (sluice_queue_bottleneck{cause="no_consumers"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Jobs are due in queue {{ $labels.queue }}, and nobody pulls.

      - alert: SluiceBelowSetRate
        expr: |
          queue:sluice_achieved_to_set_rate:ratio5m < 0.9
          and max by (job, queue) (sluice_queue_bottleneck{cause=~"rate|consumers"}) == 1
          and max by (job, queue) (sluice_queue_rate) >= 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Queue {{ $labels.queue }} has work waiting, and releases under 90% of its rate.

      - alert: SluiceUpstreamDown
        expr: max by (job, queue) (sluice_queue_bottleneck{cause="upstream_down"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The receiver of queue {{ $labels.queue }} is down, and its jobs are waiting.

      - alert: SluiceJobsDying
        expr: sum by (job, queue) (increase(sluice_jobs_ended_total{state="dead"}[15m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Jobs of queue {{ $labels.queue }} have died. Read their errors, then replay or purge them.

      - alert: SluiceStreamBlocked
        expr: max by (job, queue) (sluice_jetstream_blocked) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The source or relay of queue {{ $labels.queue }} cannot use its stream.

      - alert: SluiceLimitStoreFailing
        expr: sum by (job, instance) (rate(sluice_limit_store_errors_total[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Limits at {{ $labels.instance }} get no answer from their store, and follow on_store_error.

      - alert: SluiceConfigRefused
        expr: sluice_config_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Sluice at {{ $labels.instance }} has refused its configuration file, and would not start with it.

      - alert: SluiceConfigsDiffer
        expr: max by (job) (sluice_cluster_differing_configs) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The nodes of {{ $labels.job }} have different configurations.
