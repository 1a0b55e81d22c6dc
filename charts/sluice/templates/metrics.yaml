{{- /* Takes (list $ NAME LABELS). */}}
{{- define "sluice.metricsMetadata" -}}
{{- $ := first . -}}
{{- $metadata := include "sluice.metadata" (list $ "metrics" (index . 1)) | fromYaml }}
{{- range $name, $value := last . }}
  {{- $_ := set $metadata.labels $name (include "sluice.text" $value) }}
{{- end }}
{{- toYaml $metadata }}
{{- end }}

{{- $metrics := .Values.metrics }}
{{- if $metrics.podMonitor.enabled }}
{{- range $role := list "operator" "proxy" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "sluice.metricsMetadata" (list $ (printf "%s-%s" $.Release.Name $role) $metrics.podMonitor.labels) | nindent 2 }}
spec:
  {{- if eq $role "operator" }}
  selector:
    matchLabels:
      {{- include "sluice.selector" (list $ "operator") | nindent 6 }}
  {{- else }}
  namespaceSelector: {any: true}
  selector:
    matchExpressions: [{key: sluice.dev/proxy, operator: Exists}]
  {{- end }}
  podMetricsEndpoints:
    - port: sluice-admin
      relabelings:
        - {action: replace, targetLabel: job, replacement: sluice-{{ $role }}}
{{- end }}
{{- end }}
{{- if $metrics.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "sluice.metricsMetadata" (list . .Release.Name $metrics.prometheusRule.labels) | nindent 2 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $metrics.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "sluice.metricsMetadata" (list . (printf "%s-dashboard" .Release.Name) $metrics.dashboard.labels) | nindent 2 }}
data:
  sluice.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
