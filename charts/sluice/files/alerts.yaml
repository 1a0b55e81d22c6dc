groups:
  - name: sluice-proxies
    rules:
      - alert: SluiceStoreDown
        expr: count(sluice_store_up == 0) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Proxies cannot use the store
          description: '{{ $value }} proxies find the store unreachable, slow, full or read-only. Each policy follows its onStoreFailure.'
      - alert: SluiceLimitsDegraded
        expr: sum by (policy) (rate(sluice_ratelimit_degraded_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A policy keeps deciding without the store
          description: 'Limits of {{ $labels.policy }} are not exact. If the store is up, its answers come later than store.timeout.'
      - alert: SluiceMostRequestsLimited
        expr: |
          sum by (policy, rule) (rate(sluice_ratelimit_decisions_total{result="limited"}[5m]))
            / (sum by (policy, rule) (rate(sluice_ratelimit_decisions_total[5m])) > 1) > 0.5
        for: 15m
        labels: {severity: info}
        annotations:
          summary: A rule rejects most of its requests
          description: 'Rule {{ $labels.rule }} of {{ $labels.policy }} rejects {{ $value | humanizePercentage }} of its requests. Its Events name the clients.'
      - alert: SluiceRouteErrors
        expr: |
          sum by (namespace, route) (rate(sluice_requests_total{code=~"5.."}[5m]))
            / (sum by (namespace, route) (rate(sluice_requests_total[5m])) > 1) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 5% of requests end in a 5xx
          description: '{{ $value | humanizePercentage }} of requests to {{ or $labels.route "applications" }} fail, on proxies in {{ $labels.namespace }}.'
      - alert: SluiceBreakerOpen
        expr: max by (route) (max_over_time(sluice_breaker_open[2m])) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A circuit breaker keeps opening
          description: 'The backends of {{ $labels.route }} keep failing.'
  - name: sluice-operator
    rules:
      - alert: SluiceNoLeader
        expr: absent(sluice_operator_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No operator is leading
          description: Running proxies serve their last table, but changes do not reach them and new proxies cannot start.
      - alert: SluiceProxiesOutOfDate
        expr: max by (state) (sluice_operator_proxies{state!="current"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Proxies do not hold the current table
          description: '{{ $value }} proxies are {{ $labels.state }}. The Programmed condition of their Routes and policies gives the reason.'
      - alert: SluiceResourcesFailing
        expr: max by (kind) (sluice_operator_resources{state="failing"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Resources are not accepted, or name something that is missing
          description: '{{ $value }} of kind {{ $labels.kind }} cannot work. See kubectl get sluice --all-namespaces.'
      - alert: SluiceWatchFailing
        expr: sum by (resource) (rate(sluice_operator_watch_errors_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The operator cannot follow the API server
          description: 'Its watch on {{ $labels.resource }} keeps failing, so tables may be out of date.'
      - alert: SluiceCertificateExpiring
        expr: min by (certificate) (sluice_operator_certificate_expiry_timestamp_seconds) - time() < 3 * 86400
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: The operator has not renewed a certificate
          description: 'The {{ $labels.certificate }} certificate has less than three days left. After that, webhooks and new streams fail.'
