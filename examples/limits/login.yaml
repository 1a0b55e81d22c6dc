# After five failed logins in ten minutes, the next attempt locks the address out for half an hour.
apiVersion: sluice.dev/v1alpha1
kind: RateLimitPolicy
metadata: {name: login}
spec:
  podSelector: {matchLabels: {app: accounts}}
  onStoreFailure: Deny # Rather no logins than unlimited guesses.
  headerStyles: [] # Do not tell a guesser how many tries are left.
  rules:
    - name: failures
      when: [{path: /login, methods: [POST]}]
      per: [clientIP]
      countStatus: ["401", "403"]
      limits:
        - {requests: 5, window: 10m, algorithm: SlidingWindow, blockFor: 30m}
