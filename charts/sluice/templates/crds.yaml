{{- /* Templates, because Helm never upgrades what is in crds/. Kept, because deleting a CRD deletes its resources. */}}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- $added := dict "annotations" (dict "helm.sh/resource-policy" "keep") "labels" (include "sluice.labels" (list $ "api") | fromYaml) }}
---
{{ merge $crd (dict "metadata" $added) | toYaml }}
{{- end }}
