{{/*
The custom resources that hold a pod template, as a JSON list. The first five mirror src/image/custom-workloads.ts. An
entry of customWorkloads replaces one of the same group and kind.
*/}}
{{- define "countersign.customWorkloads" -}}
{{- $known := list
  (dict "apiVersion" "argoproj.io/v1alpha1" "kind" "Rollout" "resource" "rollouts")
  (dict "apiVersion" "serving.knative.dev/v1" "kind" "Service" "resource" "services")
  (dict "apiVersion" "apps.openshift.io/v1" "kind" "DeploymentConfig" "resource" "deploymentconfigs")
  (dict "apiVersion" "keda.sh/v1alpha1" "kind" "ScaledJob" "resource" "scaledjobs" "templatePath" "spec.jobTargetRef.template")
  (dict "apiVersion" "apps.kruise.io/v1alpha1" "kind" "CloneSet" "resource" "clonesets")
-}}
{{- $byKind := dict -}}
{{- range concat $known (default list .Values.customWorkloads) -}}
{{- $names := dict "group" (dir .apiVersion) "version" (base .apiVersion) -}}
{{- $_ := set $byKind (printf "%s/%s" $names.group .kind) (merge $names . (dict "templatePath" "spec.template")) -}}
{{- end -}}
{{- $sorted := list -}}
{{- range $byKind }}{{ $sorted = append $sorted . }}{{ end -}}
{{ toJson $sorted }}
{{- end }}

{{/* The webhook rules for the custom workloads, as JSON. A rule for a kind that the cluster lacks matches nothing. */}}
{{- define "countersign.customRules" -}}
{{- $rules := list -}}
{{- range include "countersign.customWorkloads" . | fromJsonArray -}}
{{- $rule := dict "apiGroups" (list .group) "apiVersions" (list .version) "resources" (list .resource) -}}
{{- $rules = append $rules (merge $rule (dict "operations" (list "CREATE" "UPDATE") "scope" "Namespaced")) -}}
{{- end -}}
{{ toJson $rules }}
{{- end }}

{{/*
CEL for a list that holds an object's pod template, or is empty if it has none. Takes the CEL variable and the path. It
tests each step, because an error in a matchCondition would refuse the request.
*/}}
{{- define "countersign.templateOrNone" -}}
{{- $value := index . 0 -}}
{{- $tests := list -}}
{{- range splitList "." (index . 1) -}}
{{- $tests = append $tests (printf "type(%s) == map && '%s' in %s" $value . $value) -}}
{{- $value = printf "%s['%s']" $value . -}}
{{- end -}}
({{ join " && " $tests }} ? [{{ $value }}] : [])
{{- end }}

{{/* The branches of a CEL conditional that say, for each custom workload, whether an update changes its template. */}}
{{- define "countersign.customTemplateChanges" -}}
{{- range include "countersign.customWorkloads" . | fromJsonArray }}
request.kind.group == '{{ .group }}' && request.kind.kind == '{{ .kind }}' ?
  {{ include "countersign.templateOrNone" (list "object" .templatePath) }} !=
  {{ include "countersign.templateOrNone" (list "oldObject" .templatePath) }} :
{{- end }}
{{- end }}
