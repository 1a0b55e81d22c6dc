# One request in ten goes to the canary, and so does every request that asks for it.
apiVersion: sluice.dev/v1alpha1
kind: Route
metadata: {name: orders}
spec:
  gateway: edge
  matches: [{path: /orders/**}]
  backends:
    - {service: {name: orders, port: 80}, weight: 90}
    - {service: {name: orders-canary, port: 80}, weight: 10}
---
apiVersion: sluice.dev/v1alpha1
kind: Route
metadata: {name: orders-testers}
spec:
  gateway: edge
  matches:
    - path: /orders/**
      headers: [{name: X-Canary, value: "true"}]
  backends:
    - service: {name: orders-canary, port: 80}
