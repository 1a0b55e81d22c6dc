# On the shop's sidecars: /legacy/** goes to the old system, and all else to the application as before.
apiVersion: sluice.dev/v1alpha1
kind: Route
metadata: {name: legacy}
spec:
  podSelector: {matchLabels: {app: shop}}
  matches: [{path: /legacy/**}]
  unless: [{path: /legacy/cart/**}]
  filters:
    - rewrite: {stripPrefix: /legacy}
  forwardedHeaders: {prefix: /legacy}
  backends:
    - service: {name: old-shop, port: 80}
