# For `promtool test rules`. Each alert is quiet while all is well or the trouble is brief, and fires when it lasts.
rule_files: [../../charts/sluice/files/alerts.yaml]
tests:
  - name: all is well
    interval: 1m
    input_series:
      - {series: 'sluice_store_up{pod="a"}', values: 1+0x10 0 1+0x20}
      - {series: 'sluice_ratelimit_degraded_total{policy="shop/orders"}', values: 0+0x10 5+0x20}
      - {series: 'sluice_ratelimit_decisions_total{policy="shop/orders",rule="busy",result="allowed"}', values: 0+600x30}
      - {series: 'sluice_ratelimit_decisions_total{policy="shop/orders",rule="busy",result="limited"}', values: 0+300x30}
      - {series: 'sluice_ratelimit_decisions_total{policy="shop/orders",rule="quiet",result="limited"}', values: 0+6x30}
      - {series: 'sluice_requests_total{namespace="shop",route="shop/busy",code="200"}', values: 0+600x30}
      - {series: 'sluice_requests_total{namespace="shop",route="shop/busy",code="429"}', values: 0+600x30}
      - {series: 'sluice_requests_total{namespace="shop",route="shop/busy",code="502"}', values: 0+6x30}
      - {series: 'sluice_requests_total{namespace="shop",route="shop/quiet",code="502"}', values: 0+6x30}
      - {series: 'sluice_breaker_open{route="shop/busy"}', values: 0+0x10 1 0+0x20}
      - {series: 'sluice_operator_leader{pod="a"}', values: 1+0x10 0+0x20}
      - {series: 'sluice_operator_leader{pod="b"}', values: 0+0x11 1+0x19}
      - {series: 'sluice_operator_proxies{state="current"}', values: 9+0x30}
      - {series: 'sluice_operator_proxies{state="stale"}', values: 0+0x10 3 0+0x20}
      - {series: 'sluice_operator_resources{kind="Route",state="ok"}', values: 9+0x30}
      - {series: 'sluice_operator_watch_errors_total{resource="pods"}', values: 0+0x10 2+0x20}
      - {series: 'sluice_operator_certificate_expiry_timestamp_seconds{certificate="serving"}', values: 2592000+0x30}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 30m, exp_samples: []}

  - name: everything is wrong
    interval: 1m
    input_series:
      - {series: 'sluice_store_up{pod="a"}', values: 0+0x30}
      - {series: 'sluice_store_up{pod="b"}', values: 0+0x30}
      - {series: 'sluice_store_up{pod="c"}', values: 1+0x30}
      - {series: 'sluice_ratelimit_degraded_total{policy="shop/orders"}', values: 0+5x30}
      - {series: 'sluice_ratelimit_decisions_total{policy="shop/orders",rule="busy",result="allowed"}', values: 0+60x30}
      - {series: 'sluice_ratelimit_decisions_total{policy="shop/orders",rule="busy",result="limited"}', values: 0+180x30}
      - {series: 'sluice_requests_total{namespace="shop",code="200"}', values: 0+540x30}
      - {series: 'sluice_requests_total{namespace="shop",code="504"}', values: 0+60x30}
      - {series: 'sluice_breaker_open{route="shop/busy"}', values: 1+0x20 0 1+0x9}
      - {series: 'sluice_operator_leader{pod="a"}', values: 0+0x30}
      - {series: 'sluice_operator_proxies{state="refused"}', values: 3+0x30}
      - {series: 'sluice_operator_resources{kind="Route",state="failing"}', values: 2+0x30}
      - {series: 'sluice_operator_watch_errors_total{resource="pods"}', values: 0+2x30}
      - {series: 'sluice_operator_certificate_expiry_timestamp_seconds{certificate="serving"}', values: 86400+0x30}
    alert_rule_test:
      - alertname: SluiceStoreDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Proxies cannot use the store
              description: 2 proxies find the store unreachable, slow, full or read-only. Each policy follows its onStoreFailure.
      - alertname: SluiceLimitsDegraded
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, policy: shop/orders}
            exp_annotations:
              summary: A policy keeps deciding without the store
              description: Limits of shop/orders are not exact. If the store is up, its answers come later than store.timeout.
      - alertname: SluiceMostRequestsLimited
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: info, policy: shop/orders, rule: busy}
            exp_annotations:
              summary: A rule rejects most of its requests
              description: Rule busy of shop/orders rejects 75% of its requests. Its Events name the clients.
      - alertname: SluiceRouteErrors
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop}
            exp_annotations:
              summary: More than 5% of requests end in a 5xx
              description: 10% of requests to applications fail, on proxies in shop.
      - alertname: SluiceBreakerOpen
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, route: shop/busy}
            exp_annotations:
              summary: A circuit breaker keeps opening
              description: The backends of shop/busy keep failing.
      - alertname: SluiceNoLeader
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No operator is leading
              description: Running proxies serve their last table, but changes do not reach them and new proxies cannot start.
      - alertname: SluiceProxiesOutOfDate
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, state: refused}
            exp_annotations:
              summary: Proxies do not hold the current table
              description: 3 proxies are refused. The Programmed condition of their Routes and policies gives the reason.
      - alertname: SluiceResourcesFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, kind: Route}
            exp_annotations:
              summary: Resources are not accepted, or name something that is missing
              description: 2 of kind Route cannot work. See kubectl get sluice --all-namespaces.
      - alertname: SluiceWatchFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, resource: pods}
            exp_annotations:
              summary: The operator cannot follow the API server
              description: Its watch on pods keeps failing, so tables may be out of date.
      - alertname: SluiceCertificateExpiring
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, certificate: serving}
            exp_annotations:
              summary: The operator has not renewed a certificate
              description: The serving certificate has less than three days left. After that, webhooks and new streams fail.
