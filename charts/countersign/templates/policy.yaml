{{- if .Values.createPolicy }}
{{- $rejectAll := dict "default" (list (dict "type" "reject")) }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "countersign.metadata" (list . "-policy" (dict "countersign.dev/policy" "true")) | nindent 2 }}
{{ include "countersign.policyData" (merge (dict "fallback" $rejectAll) (pick .Values "mode" "policy" "settings" "files" "base64Files")) }}
{{- end }}
