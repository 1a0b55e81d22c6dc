# Tries a tighter limit beside the one in force. Watch the RateLimitWouldExceed Events and
# sluice_ratelimit_decisions_total{result="shadow_limited"}; to enforce it, delete its `mode` line.
apiVersion: sluice.dev/v1alpha1
kind: RateLimitPolicy
metadata: {name: search}
spec:
  podSelector: {matchLabels: {app: search}}
  rules:
    - name: current
      per: [clientIP]
      limits: [{requests: 100, window: 1m}]
    - name: tighter
      mode: Shadow
      per: [clientIP]
      limits: [{requests: 20, window: 1m}]
