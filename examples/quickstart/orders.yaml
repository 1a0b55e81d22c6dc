# An ordinary application and Service. The one label that mentions Sluice gives its pods the sidecar.
apiVersion: apps/v1
kind: Deployment
metadata: {name: orders}
spec:
  replicas: 2
  selector: {matchLabels: {app: orders}}
  template:
    metadata:
      labels: {app: orders, sluice.dev/inject: "true"}
    spec:
      containers:
        - name: app
          image: node:24-slim
          command: [node, -e]
          args:
            - |
              require('node:http').createServer((request, response) => response.end('Hello\n')).listen(8080);
              process.on('SIGTERM', () => process.exit());
          ports: [{name: http, containerPort: 8080}]
          readinessProbe: {httpGet: {path: /, port: http}}
---
apiVersion: v1
kind: Service
metadata: {name: orders}
spec:
  selector: {app: orders}
  ports: [{port: 80, targetPort: http}]
