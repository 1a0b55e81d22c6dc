{{- if include "sluice.bundledRedis" . }}
{{- $name := printf "%s-redis" .Release.Name }}
{{- $self := list . "redis" }}
{{- $persistence := .Values.redis.persistence }}
{{- /* Only a volume is worth waiting for: a Deployment leaves a lost node without being asked. */}}
apiVersion: apps/v1
kind: {{ ternary "StatefulSet" "Deployment" $persistence.enabled }}
metadata:
  {{- include "sluice.metadata" (append $self $name) | nindent 2 }}
spec:
  replicas: 1
  {{- if $persistence.enabled }}
  serviceName: {{ $name }}
  podManagementPolicy: Parallel
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: {{ quote $persistence.size }}}}
        {{- with $persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
  {{- else }}
  # Two servers behind one Service would each admit the whole limit.
  strategy: {type: Recreate}
  {{- end }}
  selector:
    matchLabels:
      {{- include "sluice.selector" $self | nindent 6 }}
  template:
    metadata:
      # No version labels: an upgrade of Sluice must not restart Redis and lose the counts.
      labels:
        {{- include "sluice.selector" $self | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- include "sluice.podSecurity" 999 | nindent 6 }}
      {{- include "sluice.placement" .Values.redis | nindent 6 }}
      imagePullSecrets: {{ include "sluice.pullSecrets" . }}
      containers:
        - name: redis
          image: {{ quote .Values.redis.image }}
          imagePullPolicy: IfNotPresent
          command: [redis-server]
          args:
            - --requirepass
            - $(REDISCLI_AUTH)
            - --maxmemory
            - {{ quote .Values.redis.maxmemory }}
            - --maxmemory-policy
            - noeviction
            - --dir
            - /data
            - --save
            - ''
            - --appendonly
            - {{ ternary "yes" "no" $persistence.enabled | quote }}
          env:
            # The operator creates this Secret; the container waits for it.
            - name: REDISCLI_AUTH
              valueFrom: {secretKeyRef: {name: {{ .Release.Name }}-keys, key: redis-password}}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            exec: {command: [sh, -c, 'redis-cli ping | grep -q PONG']}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            tcpSocket: {port: redis}
            timeoutSeconds: 5
            failureThreshold: 6
          {{- include "sluice.containerSecurity" . | nindent 10 }}
          resources: {{ toJson (.Values.redis.resources | default dict) }}
          volumeMounts:
            - {name: data, mountPath: /data}
      {{- if not $persistence.enabled }}
      volumes:
        - {name: data, emptyDir: {}}
      {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "sluice.metadata" (append $self $name) | nindent 2 }}
spec:
  selector:
    {{- include "sluice.selector" $self | nindent 4 }}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
{{- end }}
