{{- with .Values.plugins }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "sluice.metadata" (list $ "plugins" (printf "%s-plugins" $.Release.Name)) | nindent 2 }}
data:
  {{- range $name, $source := . }}
  {{ $name }}.mjs: {{ toJson $source }}
  {{- end }}
{{- end }}
