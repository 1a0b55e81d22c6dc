# A daily budget of tokens for each API key. The backend reports what each answer used in a response header.
apiVersion: sluice.dev/v1alpha1
kind: RateLimitPolicy
metadata: {name: llm}
spec:
  podSelector: {matchLabels: {app: llm}}
  rules:
    - name: tokens
      when: [{path: /v1/**}]
      per: ["header:Authorization"]
      cost: 0
      responseCost: {header: X-Tokens-Used, default: 1000}
      limits:
        - {name: daily, requests: 100000, period: Day}
        # Tokens are charged afterwards, so this bounds how far a key can overshoot.
        - {name: streams, concurrent: 4}
