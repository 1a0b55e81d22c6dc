{{- with .Values.store.url }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "sluice.metadata" (list $ "operator" (printf "%s-store" $.Release.Name)) | nindent 2 }}
data:
  url: {{ b64enc . | quote }}
{{- end }}
