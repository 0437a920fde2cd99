{{- /* These ConfigMaps have no data, so that an upgrade does not overwrite the receipts in them. */}}
{{- range include "countersign.receiptPages" . | fromJsonArray }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $name := include "countersign.name" $ }}
  {{- include "countersign.metadata" (list $ (trimPrefix $name .) (dict "countersign.dev/receipts" (printf "%s-receipts" $name))) | nindent 2 }}
{{- end }}
