{{- $label := "countersign.dev/policy" }}
{{- if .Values.createPolicy }}
{{- $rejectAll := dict "default" (list (dict "type" "reject")) }}
{{- $labels := dict $label "true" }}
{{- if not (or (include "countersign.hasPolicy" .) .Values.settings) }}
{{- $_ := set $labels "countersign.dev/placeholder" "true" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "countersign.metadata" (list . "-policy" $labels) | nindent 2 }}
{{ include "countersign.policyData" (merge (dict "fallback" $rejectAll) (pick .Values "mode" "policy" "settings" "files" "base64Files")) }}
{{- else if .Release.IsUpgrade }}
{{- $policies := list }}
{{- range (lookup "v1" "ConfigMap" .Release.Namespace "").items }}
{{- if eq (dig "labels" $label "" .metadata) "true" }}{{ $policies = append $policies .metadata.name }}{{ end }}
{{- end }}
{{- if eq (join "," $policies) (printf "%s-policy" (include "countersign.name" .)) }}
{{- fail "createPolicy=false would remove the only cluster policy, and every pod would be refused; apply your own first" }}
{{- end }}
{{- end }}
