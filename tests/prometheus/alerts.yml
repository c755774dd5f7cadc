# Cases for `promtool test rules`. A check that expects no alerts names none.
rule_files:
  - ../../config/alerts.yml
tests:
  - name: a backlog that grows, but not one that drains or is short
    interval: 1m
    input_series:
      - series: 'hawker_info{instance="a",role="master",maxmemory_policy="noeviction"}'
        values: 1x30
      - series: 'hawker_queue_backlog{instance="a",db="0",key="celery"}'
        values: 2000+100x30
      - series: 'hawker_queue_backlog{instance="a",db="0",key="draining"}'
        values: 9000-100x30
      - series: 'hawker_queue_backlog{instance="a",db="0",key="short"}'
        values: 0+10x30
    alert_rule_test:
      - eval_time: 10m
        alertname: HawkerBacklogGrowing
      - eval_time: 20m
        alertname: HawkerBacklogGrowing
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, db: "0", key: celery}
            exp_annotations:
              summary: celery has 4000 jobs, and has been growing for ten minutes.

  - name: an old job, but not old data
    interval: 1m
    input_series:
      - series: 'hawker_info{instance="a",role="master",maxmemory_policy="noeviction"}'
        values: 1x30
      - series: 'hawker_queue_oldest_seconds{instance="a",db="0",key="mail"}'
        values: 0+60x30
      - series: 'hawker_queue_problem{instance="a",db="0",key="mail",problem="old-job"}'
        values: 1x30
      - series: 'hawker_queue_oldest_seconds{instance="a",db="0",key="history"}'
        values: 0+60x30
    alert_rule_test:
      - eval_time: 15m
        alertname: HawkerOldJob
      - eval_time: 20m
        alertname: HawkerOldJob
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, db: "0", key: mail}
            exp_annotations:
              summary: The oldest job of mail has waited for 20m 0s.

  - name: no workers, on the primary only
    interval: 1m
    input_series:
      - series: 'hawker_info{instance="a",role="master",maxmemory_policy="noeviction"}'
        values: 1x30
      - series: 'hawker_info{instance="b",role="slave",maxmemory_policy="allkeys-lru"}'
        values: 1x30
      - series: 'hawker_queue_stalled_seconds{instance="a",db="0",key="mail"}'
        values: 0+60x30
      - series: 'hawker_queue_stalled_seconds{instance="b",db="0",key="mail"}'
        values: 0+60x30
      - series: 'hawker_queue_stalled_seconds{instance="a",db="0",key="served"}'
        values: 0x30
    alert_rule_test:
      - eval_time: 2m
        alertname: HawkerNoWorkers
      - eval_time: 3m
        alertname: HawkerNoWorkers
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, db: "0", key: mail}
            exp_annotations:
              summary: mail has had jobs and no worker for 3m 0s.

  - name: jobs that dead workers hold
    interval: 1m
    input_series:
      - series: 'hawker_info{instance="a",role="master",maxmemory_policy="noeviction"}'
        values: 1x30
      - series: 'hawker_queue_group_quiet_pending{instance="a",db="0",key="orders",group="billing"}'
        values: 0 300x30
      - series: 'hawker_queue_abandoned_jobs{instance="a",db="0",key="working"}'
        values: 0 2x30
    alert_rule_test:
      - eval_time: 5m
        alertname: HawkerQuietConsumer
      - eval_time: 5m
        alertname: HawkerAbandonedJobs
      - eval_time: 7m
        alertname: HawkerQuietConsumer
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, db: "0", key: orders, group: billing}
            exp_annotations:
              summary: Quiet consumers of billing hold 300 entries of orders.
      - eval_time: 7m
        alertname: HawkerAbandonedJobs
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, db: "0", key: working}
            exp_annotations:
              summary: working holds 2 jobs whose worker has disconnected.

  - name: memory, but not that of a cache or of a server without a limit
    interval: 1m
    input_series:
      - series: 'hawker_info{instance="a",role="master",maxmemory_policy="noeviction"}'
        values: 1x30
      - series: 'hawker_info{instance="b",role="slave",maxmemory_policy="allkeys-lru"}'
        values: 1x30
      - series: 'hawker_info{instance="c",role="master",maxmemory_policy="noeviction"}'
        values: 1x30
      - series: 'hawker_used_memory{instance="a"}'
        values: 50x4 95x25
      - series: 'hawker_maxmemory{instance="a"}'
        values: 100x30
      - series: 'hawker_used_memory{instance="b"}'
        values: 99x30
      - series: 'hawker_maxmemory{instance="b"}'
        values: 100x30
      - series: 'hawker_used_memory{instance="c"}'
        values: 99x30
      - series: 'hawker_maxmemory{instance="c"}'
        values: 0x30
      - series: 'hawker_oom_refusing_writes{instance="a"}'
        values: 0x14 1x15
    alert_rule_test:
      - eval_time: 9m
        alertname: HawkerMemoryNearlyFull
      - eval_time: 11m
        alertname: HawkerMemoryNearlyFull
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a uses 95% of maxmemory.
      - eval_time: 11m
        alertname: HawkerOutOfMemory
      - eval_time: 16m
        alertname: HawkerOutOfMemory
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a is out of memory, and refuses pushes.

  - name: a failed disk
    interval: 1m
    input_series:
      - series: 'hawker_aof_last_write_ok{instance="a"}'
        values: 1x4 0x5
      - series: 'hawker_rdb_last_bgsave_ok{instance="a"}'
        values: 1x10
    alert_rule_test:
      - eval_time: 4m
        alertname: HawkerCannotSave
      - eval_time: 6m
        alertname: HawkerCannotSave
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a cannot write to its disk.

  - name: a replica that has no link, or falls silent
    interval: 1m
    input_series:
      - series: 'hawker_master_link_ok{instance="b"}'
        values: 1x4 0x10
      - series: 'hawker_replica_silence_seconds{instance="a",replica="b"}'
        values: 0x4 40x10
    alert_rule_test:
      - eval_time: 6m
        alertname: HawkerReplicaLinkDown
      - eval_time: 8m
        alertname: HawkerReplicaLinkDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: b}
            exp_annotations:
              summary: The replica b is not following its primary.
      - eval_time: 4m
        alertname: HawkerReplicaStalled
      - eval_time: 7m
        alertname: HawkerReplicaStalled
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, replica: b}
            exp_annotations:
              summary: The replica b of a is not keeping up.

  - name: a replica that falls behind, but not one that catches up
    interval: 1m
    input_series:
      - series: 'hawker_replica_behind_bytes{instance="a",replica="b"}'
        values: 0+2000000x10
      - series: 'hawker_replica_behind_bytes{instance="a",replica="c"}'
        values: 90000000-2000000x10
    alert_rule_test:
      - eval_time: 8m
        alertname: HawkerReplicaStalled
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, replica: b}
            exp_annotations:
              summary: The replica b of a is not keeping up.
