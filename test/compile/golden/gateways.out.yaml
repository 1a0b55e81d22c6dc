diagnostics:
  - "Route shop/wrong-path Accepted PathNotAllowed spec.matches[0].path: /shop* is not within this namespace's path prefixes: /shop"
  - "Route shop/wrong-host Accepted HostNotAllowed spec.matches[0].hosts: shop.test is not among this namespace's hosts: *.shop.test"
  - 'Route constructor/stranger Accepted NamespaceNotAllowed spec.gateway: namespace "constructor" is not allowed on gateway "edge"'
  - 'Route blog/lost Accepted GatewayNotFound spec.gateway: there is no shared gateway "nowhere"'
  - "Route blog/loopback Accepted AddressNotAllowed spec.backends[0].url: a shared gateway may not reach 127.0.0.1: it is a loopback or link-local address"
  - 'RateLimitPolicy constructor/stranger Accepted NamespaceNotAllowed spec.gateway: namespace "constructor" is not allowed on gateway "edge"'
tables:
  edge:
    version: 1
    sharedGateway: true
    clientIP: {}
    routes:
      - id: shop/orders
        namespace: shop
        name: orders
        backends:
          - kind: service
            key: shop/orders:80
            authority: orders.shop.svc:80
            weight: 1
        matches:
          - path: /shop/orders/**
        within:
          - path: /shop/**
            hosts:
              - "*.shop.test"
      - id: blog/loopback
        namespace: blog
        name: loopback
        backends:
          - kind: url
            url: http://2130706433:15090
            weight: 1
        matches:
          - path: /admin
        broken: "spec.backends[0].url: a shared gateway may not reach 127.0.0.1: it is a loopback or link-local address"
      - id: blog/all/posts
        namespace: blog
        name: all
        backends:
          - kind: service
            key: blog/posts:8080
            authority: posts.blog.svc:8080
            weight: 1
        matches:
          - path: /api/posts/**
        filters:
          - rewrite:
              stripPrefix: /api/posts
        forwardedHeaders:
          enabled: true
          prefix: /api/posts
    policies:
      - id: shop/tenant
        namespace: shop
        name: tenant
        scope: namespace
        mode: Enforce
        onStoreFailure: Local
        headerStyles:
          - Standard
          - XRateLimit
        rules:
          - name: all
            action: Limit
            limits:
              - concurrent: 10
      - id: sluice-system/site
        namespace: sluice-system
        name: site
        scope: all
        mode: Enforce
        onStoreFailure: Local
        headerStyles:
          - Standard
          - XRateLimit
        rules:
          - name: all
            action: Limit
            limits:
              - concurrent: 100
  sidecar:
    version: 1
    sharedGateway: false
    clientIP: {}
    routes: []
    policies: []
