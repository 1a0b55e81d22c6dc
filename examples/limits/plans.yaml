# Free and paid plans, each with a burst limit and a monthly quota.
# Something in front must set X-Plan and X-Customer, and drop the client's own.
# With a jwt filter on the Route, match on `claims` and count per `user` instead.
apiVersion: sluice.dev/v1alpha1
kind: RateLimitPolicy
metadata: {name: plans}
spec:
  podSelector: {matchLabels: {app: api}}
  rules:
    - name: pro
      when: [{headers: [{name: X-Plan, value: pro}]}]
      stop: true
      per: ["header:X-Customer"]
      counter: customer # Both plans count here, so an upgrade keeps the month's usage.
      limits:
        - {name: burst, requests: 50, window: 1s, algorithm: TokenBucket, burst: 200}
        - {name: quota, requests: 1000000, period: Month}
    - name: free
      per: ["header:X-Customer"]
      counter: customer
      limits:
        - {name: burst, requests: 1, window: 1s, algorithm: TokenBucket, burst: 10}
        - {name: quota, requests: 1000, period: Month}
