apiVersion: sluice.dev/v1alpha1
kind: Route
metadata: {name: api}
spec:
  matches: [{path: /api/**}]
  filters:
    - plugin: {name: error-body, config: {help: "https://docs.example.com/errors"}}
---
apiVersion: sluice.dev/v1alpha1
kind: RateLimitPolicy
metadata: {name: api}
spec:
  targetRefs: [{name: api}]
  rules:
    - name: per-client
      per: [clientIP]
      limits: [{requests: 2, window: 1m}]
