# Alert rules for Prometheus, on the series of Hawker's /metrics. Name this file under rule_files.
# The queue rules pass over replicas, which do not see the workers.
groups:
  - name: hawker-queues
    rules:
      - alert: HawkerBacklogGrowing
        expr: |
          hawker_queue_backlog > 1000
            and deriv(hawker_queue_backlog[5m]) > 0
            and hawker_queue_backlog > hawker_queue_backlog offset 5m
            and on (job, instance) hawker_info{role="master"}
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.key }} has {{ $value }} jobs, and has been growing for ten minutes."

      - alert: HawkerOldJob
        # The second condition leaves out short lists that no worker has used, which may be plain data.
        expr: |
          hawker_queue_oldest_seconds > 900
            and on (job, instance, db, key) hawker_queue_problem{problem="old-job"}
            and on (job, instance) hawker_info{role="master"}
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The oldest job of {{ $labels.key }} has waited for {{ $value | humanizeDuration }}."

      - alert: HawkerNoWorkers
        expr: hawker_queue_stalled_seconds > 120 and on (job, instance) hawker_info{role="master"}
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.key }} has had jobs and no worker for {{ $value | humanizeDuration }}."

      - alert: HawkerQuietConsumer
        expr: hawker_queue_group_quiet_pending > 0 and on (job, instance) hawker_info{role="master"}
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Quiet consumers of {{ $labels.group }} hold {{ $value }} entries of {{ $labels.key }}."

      - alert: HawkerAbandonedJobs
        expr: hawker_queue_abandoned_jobs > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.key }} holds {{ $value }} jobs whose worker has disconnected."

  - name: hawker-server
    rules:
      - alert: HawkerMemoryNearlyFull
        # A cache that evicts, and a backlog that spills, are meant to stay near the limit.
        expr: |
          hawker_used_memory / (hawker_maxmemory > 0) > 0.9
            and on (job, instance) hawker_info{maxmemory_policy="noeviction"}
            unless on (job, instance) (hawker_queue_spill_ok == 1 and hawker_queue_spilled_bytes > 0)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of maxmemory."

      - alert: HawkerOutOfMemory
        expr: hawker_oom_refusing_writes == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is out of memory, and refuses pushes."

      - alert: HawkerCannotSave
        expr: hawker_aof_last_write_ok == 0 or hawker_rdb_last_bgsave_ok == 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk."

      - alert: HawkerReplicaLinkDown
        expr: hawker_master_link_ok == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The replica {{ $labels.instance }} is not following its primary."

      - alert: HawkerReplicaStalled
        expr: |
          hawker_replica_silence_seconds > 10
            or (min_over_time(hawker_replica_behind_bytes[2m]) > 1048576 and deriv(hawker_replica_behind_bytes[2m]) >= 0)
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "The replica {{ $labels.replica }} of {{ $labels.instance }} is not keeping up."
