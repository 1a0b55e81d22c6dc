# Recommendations are nice to have: try a second pod, stop calling while they fail, and answer with an empty list.
apiVersion: sluice.dev/v1alpha1
kind: Route
metadata: {name: recommendations}
spec:
  gateway: edge
  matches: [{path: /recommendations/**}]
  backends:
    - service: {name: recommendations, port: 80}
  loadBalancer: LeastRequests
  timeouts: {connect: 1s, response: 2s}
  retries: {nextServer: 1, statuses: ["503"]}
  circuitBreaker: {maxConcurrent: 200}
  fallbacks:
    - status: 200
      headers: {Content-Type: application/json, Cache-Control: no-store}
      body: "[]"
