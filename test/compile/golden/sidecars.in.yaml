proxies:
  orders: {kind: sidecar, namespace: shop, labels: {app: orders}}
  other app: {kind: sidecar, namespace: shop, labels: {app: cart}}
  other namespace: {kind: sidecar, namespace: blog, labels: {app: orders}}
services:
  - {metadata: {name: legacy, namespace: shop}, ports: [{port: 80}]}
secrets:
  - {metadata: {name: keys, namespace: shop, labels: {sluice.dev/use: "true"}}, stringData: {ann: k1}}
  - {metadata: {name: private, namespace: shop}, stringData: {ann: k2}}
routes:
  - metadata: {name: legacy, namespace: shop, generation: 3}
    spec:
      podSelector: {matchLabels: {app: orders}}
      matches: [{path: /legacy/**}]
      filters: [{apiKey: {secretRef: {name: keys}}}, {mirror: {backend: {service: {name: gone, port: 80}}}}]
      backends: [{service: {name: legacy, port: 80}}]
  - metadata: {name: broken, namespace: shop}
    spec:
      podSelector: {matchExpressions: [{key: app, operator: NotIn, values: [orders]}]}
      filters: [{apiKey: {secretRef: {name: private}}}]
      backends: [{service: {name: legacy, port: 81}}]
policies:
  - metadata: {name: everyone, namespace: shop}
    spec: {rules: [{name: all, limits: [{requests: 10, window: 1s}]}]}
  - metadata: {name: by-route, namespace: shop}
    spec: {targetRefs: [{name: legacy}, {name: gone}], rules: [{name: users, per: [user], limits: [{concurrent: 1}]}]}
  - metadata: {name: no-login, namespace: blog}
    spec:
      rules:
        - {name: api, when: [{path: /api/**}], action: Exempt}
        - {name: hidden, when: [{path: /api/v1/*}], per: [user], limits: [{concurrent: 1}]}
