# Partners log in with an API key, each has a limit of its own, and the application is told who is calling.
apiVersion: v1
kind: Secret
metadata:
  name: partner-keys
  labels: {sluice.dev/use: "true"}
stringData:
  acme: replace-me-acme
  globex: replace-me-globex
---
apiVersion: sluice.dev/v1alpha1
kind: Route
metadata: {name: partners}
spec:
  matches: [{path: /partners/**}]
  filters:
    - cors: {origins: ["https://*.example.com"], headers: [X-API-Key], exposeHeaders: [Retry-After]}
    - apiKey: {secretRef: {name: partner-keys}}
    - requestHeaders: {remove: [X-API-Key], set: {X-Partner: "{user}"}}
    - rewrite: {stripPrefix: /partners, location: true}
---
apiVersion: sluice.dev/v1alpha1
kind: RateLimitPolicy
metadata: {name: partners}
spec:
  targetRefs: [{name: partners}]
  rules:
    - name: failed-logins
      when: [{users: [anonymous]}]
      per: [clientIP]
      limits: [{requests: 5, window: 1m}]
      stop: true
    - name: per-partner
      per: [user]
      limits: [{requests: 100, window: 1m}]
