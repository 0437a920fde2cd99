{{/*
The data of a policy ConfigMap. Each chart has a copy of this file, so that it installs alone. A test keeps the copies
identical.
*/}}
{{- define "countersign.policyData" -}}
{{- $files := deepCopy .files -}}
{{- $binary := deepCopy .base64Files -}}
{{- $given := merge (dict) $files $binary -}}
{{- if hasKey $given "countersign.yaml" }}{{ fail "give countersign.yaml through the values mode and settings" }}{{ end -}}
{{- $_ := set $files "countersign.yaml" (printf "%s\n" (toYaml (merge (dict "mode" .mode) .settings))) -}}
{{- $hasPolicyFile := or (hasKey $given "policy.json") (hasKey $given "policy.yaml") -}}
{{- if and .policy $hasPolicyFile }}{{ fail "give the policy once: as the value policy, or among the files" }}{{ end -}}
{{- if not $hasPolicyFile -}}
{{- $policy := required "a policy is required: use --set-file policy=policy.json" (default .fallback .policy) -}}
{{- $text := ternary (toString $policy) (printf "%s\n" (toPrettyJson $policy)) (kindIs "string" $policy) -}}
{{- $_ := set $files (ternary "policy.json" "policy.yaml" (regexMatch "^\\s*\\{" $text)) $text -}}
{{- end -}}
{{- $data := dict -}}
{{- range $name, $content := $files -}}
{{- if contains "\uFFFD" $content -}}
{{- fail (printf "%s was damaged when Helm stored it as text; give it again with --set-file, or use base64Files" $name) -}}
{{- else if regexMatch "^[\\t\\n\\x20-\\x7e]*$" $content -}}
{{- $_ := set $data $name $content -}}
{{- else -}}
{{- $_ := set $binary $name (b64enc $content) -}}
{{- end -}}
{{- end -}}
{{- range $name, $content := $binary }}{{ $_ := set $binary $name (nospace $content) }}{{ end -}}
{{ toYaml (dict "data" $data) }}
{{- with $binary }}
{{ toYaml (dict "binaryData" .) }}
{{- end }}
{{- end }}
