apiVersion: sluice.dev/v1alpha1
kind: RateLimitPolicy
metadata: {name: tenants}
spec:
  rules:
    - name: per-tenant
      when: [{path: /reports/**}]
      per: ["plugin:tenant"]
      limits: [{requests: 3, window: 1m}]
