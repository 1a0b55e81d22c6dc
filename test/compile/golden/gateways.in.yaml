gateways:
  edge:
    shop: {hosts: ["*.shop.test"], pathPrefixes: [/shop]}
    blog: {}
proxies:
  edge: {kind: gateway, name: edge}
  sidecar: {kind: sidecar, namespace: shop, labels: {}}
services:
  - {metadata: {name: posts, namespace: blog}, ports: [{name: metrics, port: 9090}, {name: http, port: 8080}]}
  - {metadata: {name: internal-db, namespace: blog}, ports: [{port: 5432}]}
  - {metadata: {name: orders, namespace: shop}, ports: [{port: 80}]}
routes:
  - metadata: {name: orders, namespace: shop}
    spec: {gateway: edge, matches: [{path: /shop/orders/**}], backends: [{service: {name: orders, port: 80}}]}
  - metadata: {name: wrong-path, namespace: shop}
    spec: {gateway: edge, matches: [{path: /shop*}], filters: [{respond: {}}]}
  - metadata: {name: wrong-host, namespace: shop}
    spec: {gateway: edge, matches: [{hosts: [shop.test]}], filters: [{respond: {}}]}
  - metadata: {name: stranger, namespace: constructor}
    spec: {gateway: edge, filters: [{respond: {}}]}
  - metadata: {name: lost, namespace: blog}
    spec: {gateway: nowhere, filters: [{respond: {}}]}
  - metadata: {name: loopback, namespace: blog}
    spec: {gateway: edge, matches: [{path: /admin}], backends: [{url: "http://2130706433:15090"}]}
  - metadata: {name: all, namespace: blog}
    spec: {gateway: edge, discovery: {prefix: /api, ignore: [internal-*]}}
policies:
  - metadata: {name: site, namespace: sluice-system}
    spec: {gateway: edge, rules: [{name: all, limits: [{concurrent: 100}]}]}
  - metadata: {name: tenant, namespace: shop}
    spec: {gateway: edge, rules: [{name: all, limits: [{concurrent: 10}]}]}
  - metadata: {name: stranger, namespace: constructor}
    spec: {gateway: edge, rules: [{name: all, action: Deny}]}
