{{- /* They have no data here, so that applying the chart again leaves what the replicas wrote. */}}
{{- range include "countersign.receiptPages" . | fromJsonArray }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $name := include "countersign.name" $ }}
  {{- include "countersign.metadata" (list $ (trimPrefix $name .) (dict "countersign.dev/receipts" (printf "%s-receipts" $name))) | nindent 2 }}
{{- end }}
