diagnostics:
  - 'Route shop/legacy ResolvedRefs ServiceNotFound spec.filters[1].mirror.backend.service.name: there is no Service "gone" in namespace "shop"'
  - 'Route shop/broken ResolvedRefs PortNotFound spec.backends[0].service.port: Service "legacy" has no TCP port 81'
  - 'Route shop/broken ResolvedRefs SecretNotFound spec.filters[0].apiKey.secretRef.name: there is no Secret "private" labelled sluice.dev/use: "true" in namespace "shop"'
  - 'RateLimitPolicy shop/by-route ResolvedRefs TargetNotFound spec.targetRefs[1].name: there is no Route "gone" in namespace "shop"'
  - "RateLimitPolicy blog/no-login Warning NoIdentity spec.rules[1]: uses the identity, but no Route that this policy covers has an authentication filter that finds one, so every user is anonymous"
  - 'RateLimitPolicy blog/no-login Warning NeverMatches spec.rules[1]: rule "hidden" can never match: "api" takes all its requests and stops'
tables:
  orders:
    version: 1
    sharedGateway: false
    clientIP: {}
    routes:
      - id: shop/legacy
        namespace: shop
        name: legacy
        generation: 3
        backends:
          - kind: service
            key: shop/legacy:80
            authority: legacy.shop.svc:80
            weight: 1
        matches:
          - path: /legacy/**
        filters:
          - apiKey:
              from: header:X-API-Key
              secretRef:
                name: keys
          - mirror:
              backend:
                service:
                  name: gone
                  port: 80
              percent: 100
        mirrors:
          - kind: service
            key: shop/gone:80
            authority: gone.shop.svc:80
            weight: 1
        secrets:
          keys:
            ann: azE=
    policies:
      - id: shop/by-route
        namespace: shop
        name: by-route
        scope:
          - legacy
          - gone
        mode: Enforce
        onStoreFailure: Local
        headerStyles:
          - Standard
          - XRateLimit
        rules:
          - name: users
            action: Limit
            per:
              - user
            limits:
              - concurrent: 1
      - id: shop/everyone
        namespace: shop
        name: everyone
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
              - requests: 10
                window: 1s
  other app:
    version: 1
    sharedGateway: false
    clientIP: {}
    routes:
      - id: shop/broken
        namespace: shop
        name: broken
        backends:
          - kind: service
            key: shop/legacy:81
            authority: legacy.shop.svc:81
            weight: 1
        filters:
          - apiKey:
              from: header:X-API-Key
              secretRef:
                name: private
        broken: 'spec.backends[0].service.port: Service "legacy" has no TCP port 81'
    policies:
      - id: shop/everyone
        namespace: shop
        name: everyone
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
              - requests: 10
                window: 1s
  other namespace:
    version: 1
    sharedGateway: false
    clientIP: {}
    routes: []
    policies:
      - id: blog/no-login
        namespace: blog
        name: no-login
        scope: all
        mode: Enforce
        onStoreFailure: Local
        headerStyles:
          - Standard
          - XRateLimit
        rules:
          - name: api
            when:
              - path: /api/**
            action: Exempt
          - name: hidden
            when:
              - path: /api/v1/*
            action: Limit
            per:
              - user
            limits:
              - concurrent: 1
