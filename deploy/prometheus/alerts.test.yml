# Each alert stays quiet on a near miss, and fires on the real thing. Samples are a minute apart.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="waypost",instance="a"}', values: "1x4 0x10" }
    alert_rule_test:
      - { alertname: WaypostNodeDown, eval_time: 6m, exp_alerts: [] }
      - alertname: WaypostNodeDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: { job: waypost, instance: a, severity: critical }
            exp_annotations: { summary: "Cannot scrape a" }

  - interval: 1m
    input_series:
      - { series: 'waypost_ready{job="waypost",instance="a"}', values: "1 0 1 1 0x10" }
    alert_rule_test:
      - { alertname: WaypostNodeNotReady, eval_time: 2m, exp_alerts: [] }
      - alertname: WaypostNodeNotReady
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: waypost, instance: a, severity: critical }
            exp_annotations: { summary: "a is not ready; its /readyz says why" }

  - interval: 1m
    input_series:
      - { series: 'waypost_shards{job="waypost",instance="a"}', values: "128x20" }
      - { series: 'waypost_shards{job="waypost",instance="b"}', values: "128x5 96x14" }
    alert_rule_test:
      - { alertname: WaypostShardsAstray, eval_time: 5m, exp_alerts: [] }
      - alertname: WaypostShardsAstray
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: waypost, severity: critical }
            exp_annotations: { summary: "The nodes own 224 shards, not 256" }

  - interval: 1m
    input_series:
      - { series: 'waypost_commit_seconds_bucket{job="waypost",instance="a",le="0.2"}', values: "0+100x20 2090+90x20" }
      - { series: 'waypost_commit_seconds_bucket{job="waypost",instance="a",le="0.8"}', values: "0+100x41" }
      - { series: 'waypost_commit_seconds_bucket{job="waypost",instance="a",le="+Inf"}', values: "0+100x41" }
    alert_rule_test:
      - { alertname: WaypostSlowCommits, eval_time: 20m, exp_alerts: [] }
      - alertname: WaypostSlowCommits
        eval_time: 40m
        exp_alerts:
          - exp_labels: { job: waypost, instance: a, severity: warning }
            exp_annotations: { summary: "One commit in a hundred on a takes over 250 ms" }

  - interval: 1m
    input_series:
      - { series: 'waypost_mailbox_depth_max{job="waypost",instance="a"}', values: "0 5000 5000 0 5000x10" }
    alert_rule_test:
      - { alertname: WaypostMailboxBacklog, eval_time: 6m, exp_alerts: [] }
      - alertname: WaypostMailboxBacklog
        eval_time: 12m
        exp_alerts:
          - exp_labels: { job: waypost, instance: a, severity: warning }
            exp_annotations: { summary: "A room on a is not keeping up" }

  - interval: 1m
    input_series:
      - { series: 'waypost_failures_total{job="waypost",instance="a",role="listener"}', values: "_x5 1x30" }
    alert_rule_test:
      - { alertname: WaypostActorFailed, eval_time: 3m, exp_alerts: [] }
      - { alertname: WaypostActorFailed, eval_time: 20m, exp_alerts: [] }
      - alertname: WaypostActorFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: waypost, instance: a, role: listener, severity: warning }
            exp_annotations: { summary: "A listener failed on a; see its log" }

  - interval: 1m
    input_series:
      - { series: 'waypost_drops_total{job="waypost",instance="a",reason="connection_limit"}', values: "0 9x10 10+1x10" }
      - { series: 'waypost_drops_total{job="waypost",instance="a",reason="bad_token"}', values: "0+1x22" }
    alert_rule_test:
      - { alertname: WaypostTurningClientsAway, eval_time: 7m, exp_alerts: [] }
      - alertname: WaypostTurningClientsAway
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: waypost, instance: a, reason: connection_limit, severity: critical }
            exp_annotations: { summary: "a has no room for more clients (connection_limit)" }

  - interval: 1m
    input_series:
      - { series: 'waypost_drops_total{job="waypost",instance="a",protocol="openfile",reason="slow_reader"}', values: "0+60x20 2400+1200x20" }
    alert_rule_test:
      - { alertname: WaypostManyDrops, eval_time: 20m, exp_alerts: [] }
      - alertname: WaypostManyDrops
        eval_time: 40m
        exp_alerts:
          - exp_labels: { job: waypost, instance: a, protocol: openfile, reason: slow_reader, severity: warning }
            exp_annotations: { summary: "a keeps dropping openfile traffic (slow_reader)" }
