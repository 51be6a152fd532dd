# Prometheus alert rules for one Shoal cluster, whose admin ports are scraped as the job "shoal".
# There is no alert for a full cache: eviction keeps it just below disk_size.
groups:
  - name: shoal
    rules:
      - alert: ShoalNodeDown
        expr: up{job="shoal"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Prometheus cannot reach {{ $labels.instance }}."
          description: Other nodes take over its keys. Read its log.

      - alert: ShoalNoNodeReady
        expr: absent(shoal_ready == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No node of Shoal is ready."
          description: Every node is down, drained or not scraped.

      - alert: ShoalPeerUnreachable
        expr: shoal_members{state="down"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sees a member as down."
          description: Find it with `shoalctl members`. If it runs, check the peers' UDP port; if it is gone for good, `shoalctl remove` it.

      - alert: ShoalServerErrors
        expr: |
          sum without (class) (rate(shoal_responses_total{class="5xx"}[5m]))
            / sum without (class) (rate(shoal_responses_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the responses of {{ $labels.instance }} are 5xx."
          description: They are the origin's own, or the node cannot reach it, or the node is at a limit.

      - alert: ShoalOriginUnreachable
        expr: rate(shoal_origin_failures_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Fetches by {{ $labels.instance }} keep getting no answer from an origin."
          description: Stale copies may hide this from clients for a while.

      - alert: ShoalOriginBreakerOpen
        # The breaker of an origin that is seldom asked closes for want of news, and opens again.
        expr: max_over_time(shoal_site_origin_state{state="open"}[1m]) == 1
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} holds back requests to {{ $labels.origin }} of the site {{ $labels.site }}."
          description: Clients get other origins, stale copies or errors. `shoalctl status` has the last cause.

      - alert: ShoalOriginErrors
        expr: |
          rate(shoal_site_origin_failures_total[5m])
            / ignoring (cause) group_left rate(shoal_site_origin_requests_total[5m]) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the requests to {{ $labels.origin }} of the site {{ $labels.site }} fail ({{ $labels.cause }})."
          description: Another origin or stale copies may hide this from clients.

      - alert: ShoalOriginSlow
        expr: |
          rate(shoal_site_origin_latency_seconds_sum[5m])
            / rate(shoal_site_origin_latency_seconds_count[5m]) > 3
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.origin }} of the site {{ $labels.site }} takes over 3 s to answer."
          description: Misses wait that long, and stale copies stand in where they may.

      - alert: ShoalSaturated
        expr: shoal_saturated == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is saturated ({{ $labels.cause }})."
          description: Raise that limit, or add a node.

      - alert: ShoalRefusingClients
        expr: rate(shoal_refused_total[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses more than one request or connection a second."
          description: Clients are beyond one of the settings under [limits].

      - alert: ShoalDiskFailing
        expr: shoal_disk_failing == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} refuses writes."
          description: It is broken, or something else has filled its volume.

      - alert: ShoalDiskHung
        expr: shoal_disk_hung == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} does not answer."
          description: The node is unready, and other nodes serve its objects.

      - alert: ShoalDamagedBodies
        expr: increase(shoal_damaged_bodies_total[1h]) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps finding damaged bodies."
          description: They are fetched again. Unless the machine just lost power, check the disk and run `shoalctl verify`.

      - alert: ShoalInvalidationBacklog
        # A busy node always has some on their way, so allow half a minute's worth.
        expr: shoal_invalidation_backlog > 30 * rate(shoal_invalidations_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A live peer of {{ $labels.instance }} has lacked invalidations for ten minutes."
          description: It may serve what was purged. See `shoalctl status`.

      - alert: ShoalStuckCatchingUp
        expr: shoal_catching_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not caught up with the invalidations that it missed."
          description: It revalidates what it holds, which loads the origin. Check that it reaches its peers.

      - alert: ShoalReloadFailed
        expr: shoal_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration."
          description: It runs on the old one, and a restart may fail. Its log has the reason.

      - alert: ShoalAccessLogDropping
        expr: rate(shoal_access_log_dropped_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} loses lines of its access log."
          description: The file cannot keep up. Move it to another disk.
