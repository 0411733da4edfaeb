# The rules expect one cluster, or one lone node, in a job named `waypost`.
groups:
  - name: waypost
    rules:
      - alert: WaypostNodeDown
        expr: up{job="waypost"} == 0 or absent(up{job="waypost"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Cannot scrape {{ or $labels.instance \"any node\" }}"

      - alert: WaypostNodeNotReady
        expr: waypost_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not ready; its /readyz says why"

      - alert: WaypostShardsAstray
        expr: sum by (job) (waypost_shards) != 256
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "The nodes own {{ $value }} shards, not 256"

      - alert: WaypostSlowCommits
        expr: histogram_quantile(0.99, sum by (job, instance, le) (rate(waypost_commit_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One commit in a hundred on {{ $labels.instance }} takes over 250 ms"

      - alert: WaypostMailboxBacklog
        expr: min_over_time(waypost_mailbox_depth_max[5m]) > 1000
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "A room on {{ $labels.instance }} is not keeping up"

      # The counter appears with the first failure, which `increase` alone would miss.
      - alert: WaypostActorFailed
        expr: >-
          increase(waypost_failures_total[10m]) > 0
          or (waypost_failures_total unless waypost_failures_total offset 10m)
        labels: { severity: warning }
        annotations:
          summary: "A {{ $labels.role }} failed on {{ $labels.instance }}; see its log"

      - alert: WaypostTurningClientsAway
        expr: rate(waypost_drops_total{reason=~"connection_limit|accept_failed"}[2m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no room for more clients ({{ $labels.reason }})"

      - alert: WaypostManyDrops
        expr: rate(waypost_drops_total[5m]) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps dropping {{ $labels.protocol }} traffic ({{ $labels.reason }})"
