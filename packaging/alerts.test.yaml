# For `promtool test rules`. In each test the node `bad` must alert and the node `good` must not.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="shoal", instance="bad"}', values: 0x30}
      - {series: 'up{job="shoal", instance="good"}', values: 1x10 0 1x20}
    alert_rule_test:
      - alertname: ShoalNodeDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: shoal, instance: bad}
            exp_annotations:
              summary: Prometheus cannot reach bad.
              description: Other nodes take over its keys. Read its log.

  - interval: 1m
    input_series:
      - {series: 'shoal_ready{job="shoal", instance="drained"}', values: 0x30}
      - {series: 'shoal_ready{job="shoal", instance="last"}', values: 1x10 stale}
    alert_rule_test:
      - {alertname: ShoalNoNodeReady, eval_time: 10m, exp_alerts: []}
      - alertname: ShoalNoNodeReady
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No node of Shoal is ready.
              description: Every node is down, drained or not scraped.

  - interval: 1m
    input_series:
      - {series: 'shoal_members{job="shoal", instance="bad", state="down"}', values: 1x30}
      - {series: 'shoal_members{job="shoal", instance="good", state="down"}', values: 0x30}
    alert_rule_test:
      - alertname: ShoalPeerUnreachable
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: shoal, instance: bad, state: down}
            exp_annotations:
              summary: bad sees a member as down.
              description: Find it with `shoalctl members`. If it runs, check the peers' UDP port; if it is gone for good, `shoalctl remove` it.

  - interval: 1m
    input_series:
      - {series: 'shoal_responses_total{job="shoal", instance="bad", class="5xx"}', values: 0+6x30}
      - {series: 'shoal_responses_total{job="shoal", instance="good", class="5xx"}', values: 0+4x30}
      - {series: 'shoal_responses_total{job="shoal", instance="bad", class="2xx"}', values: 0+94x30}
      - {series: 'shoal_responses_total{job="shoal", instance="good", class="2xx"}', values: 0+96x30}
    alert_rule_test:
      - alertname: ShoalServerErrors
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: shoal, instance: bad}
            exp_annotations:
              summary: Over 5% of the responses of bad are 5xx.
              description: They are the origin's own, or the node cannot reach it, or the node is at a limit.

  - interval: 1m
    input_series:
      - {series: 'shoal_origin_failures_total{job="shoal", instance="bad"}', values: 0+1x30}
      - {series: 'shoal_origin_failures_total{job="shoal", instance="good"}', values: 0x10 50x20}
    alert_rule_test:
      - alertname: ShoalOriginUnreachable
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: shoal, instance: bad}
            exp_annotations:
              summary: Fetches by bad keep getting no answer from an origin.
              description: Stale copies may hide this from clients for a while.

  - interval: 1m
    input_series:
      - {series: 'shoal_saturated{job="shoal", instance="bad", cause="cpu"}', values: 1x30}
      - {series: 'shoal_saturated{job="shoal", instance="good", cause="cpu"}', values: 0x12 1 1 1 0x15}
    alert_rule_test:
      - alertname: ShoalSaturated
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: shoal, instance: bad, cause: cpu}
            exp_annotations:
              summary: bad is saturated (cpu).
              description: Raise that limit, or add a node.

  - interval: 1m
    input_series:
      - {series: 'shoal_refused_total{job="shoal", instance="bad"}', values: 0+120x30}
      - {series: 'shoal_refused_total{job="shoal", instance="good"}', values: 0+30x30}
    alert_rule_test:
      - alertname: ShoalRefusingClients
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: shoal, instance: bad}
            exp_annotations:
              summary: bad refuses more than one request or connection a second.
              description: Clients are beyond one of the settings under [limits].

  - interval: 1m
    input_series:
      - {series: 'shoal_disk_failing{job="shoal", instance="bad"}', values: 1x30}
      - {series: 'shoal_disk_failing{job="shoal", instance="good"}', values: 0x30}
    alert_rule_test:
      - alertname: ShoalDiskFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: shoal, instance: bad}
            exp_annotations:
              summary: The disk of bad refuses writes.
              description: It is broken, or something else has filled its volume.

  - interval: 1m
    input_series:
      - {series: 'shoal_disk_hung{job="shoal", instance="bad"}', values: 1x30}
      - {series: 'shoal_disk_hung{job="shoal", instance="good"}', values: 0x30}
    alert_rule_test:
      - alertname: ShoalDiskHung
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: shoal, instance: bad}
            exp_annotations:
              summary: The disk of bad does not answer.
              description: The node is unready, and other nodes serve its objects.

  - interval: 1m
    input_series:
      - {series: 'shoal_damaged_bodies_total{job="shoal", instance="bad"}', values: 0+2x30}
      - {series: 'shoal_damaged_bodies_total{job="shoal", instance="good"}', values: 0x5 3x25}
    alert_rule_test:
      - alertname: ShoalDamagedBodies
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: shoal, instance: bad}
            exp_annotations:
              summary: bad keeps finding damaged bodies.
              description: They are fetched again. Unless the machine just lost power, check the disk and run `shoalctl verify`.

  - interval: 1m
    input_series:
      - {series: 'shoal_invalidation_backlog{job="shoal", instance="bad"}', values: 7x30}
      - {series: 'shoal_invalidation_backlog{job="shoal", instance="good"}', values: 7x30}
      - {series: 'shoal_invalidations_total{job="shoal", instance="bad"}', values: 7x30}
      - {series: 'shoal_invalidations_total{job="shoal", instance="good"}', values: 0+600x30}
    alert_rule_test:
      - alertname: ShoalInvalidationBacklog
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: shoal, instance: bad}
            exp_annotations:
              summary: A live peer of bad has lacked invalidations for ten minutes.
              description: It may serve what was purged. See `shoalctl status`.

  - interval: 1m
    input_series:
      - {series: 'shoal_catching_up{job="shoal", instance="bad"}', values: 1x30}
      - {series: 'shoal_catching_up{job="shoal", instance="good"}', values: 1x3 0x27}
    alert_rule_test:
      - alertname: ShoalStuckCatchingUp
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: shoal, instance: bad}
            exp_annotations:
              summary: bad has not caught up with the invalidations that it missed.
              description: It revalidates what it holds, which loads the origin. Check that it reaches its peers.

  - interval: 1m
    input_series:
      - {series: 'shoal_reload_failed{job="shoal", instance="bad"}', values: 1x30}
      - {series: 'shoal_reload_failed{job="shoal", instance="good"}', values: 1x3 0x27}
    alert_rule_test:
      - alertname: ShoalReloadFailed
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: shoal, instance: bad}
            exp_annotations:
              summary: bad refused its new configuration.
              description: It runs on the old one, and a restart may fail. Its log has the reason.

  - interval: 1m
    input_series:
      - {series: 'shoal_access_log_dropped_total{job="shoal", instance="bad"}', values: 0+9x30}
      - {series: 'shoal_access_log_dropped_total{job="shoal", instance="good"}', values: 40x30}
    alert_rule_test:
      - alertname: ShoalAccessLogDropping
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: shoal, instance: bad}
            exp_annotations:
              summary: bad loses lines of its access log.
              description: The file cannot keep up. Move it to another disk.

  - interval: 1m
    input_series:
      - {series: 'shoal_site_origin_state{instance="bad", site="s", origin="o", state="open"}', values: 1x30}
      - {series: 'shoal_site_origin_state{instance="good", site="s", origin="o", state="open"}', values: 0x10 1 0x20}
    alert_rule_test:
      - alertname: ShoalOriginBreakerOpen
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, site: s, origin: o, state: open}
            exp_annotations:
              summary: bad holds back requests to o of the site s.
              description: Clients get other origins, stale copies or errors. `shoalctl status` has the last cause.

  - interval: 1m
    input_series:
      - {series: 'shoal_site_origin_requests_total{instance="bad", site="s", origin="o"}', values: 0+100x30}
      - {series: 'shoal_site_origin_requests_total{instance="good", site="s", origin="o"}', values: 0+100x30}
      - {series: 'shoal_site_origin_failures_total{instance="bad", site="s", origin="o", cause="tls"}', values: 0+6x30}
      - {series: 'shoal_site_origin_failures_total{instance="good", site="s", origin="o", cause="tls"}', values: 0+4x30}
    alert_rule_test:
      - alertname: ShoalOriginErrors
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, site: s, origin: o, cause: tls}
            exp_annotations:
              summary: Over 5% of the requests to o of the site s fail (tls).
              description: Another origin or stale copies may hide this from clients.

  - interval: 1m
    input_series:
      - {series: 'shoal_site_origin_latency_seconds_count{instance="bad", site="s", origin="o"}', values: 0+10x30}
      - {series: 'shoal_site_origin_latency_seconds_count{instance="good", site="s", origin="o"}', values: 0+10x30}
      - {series: 'shoal_site_origin_latency_seconds_sum{instance="bad", site="s", origin="o"}', values: 0+40x30}
      - {series: 'shoal_site_origin_latency_seconds_sum{instance="good", site="s", origin="o"}', values: 0+20x30}
    alert_rule_test:
      - alertname: ShoalOriginSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, site: s, origin: o}
            exp_annotations:
              summary: o of the site s takes over 3 s to answer.
              description: Misses wait that long, and stale copies stand in where they may.
