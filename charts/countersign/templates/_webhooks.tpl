{{/* The rules of one webhook, as JSON. The scope is spelt out so that they equal what the API server stores. */}}
{{- define "countersign.rules" -}}
{{- $rules := list -}}
{{- range . -}}
{{- $rule := dict "apiGroups" (list (first .)) "apiVersions" (list "v1") "resources" (rest .) -}}
{{- $rules = append $rules (merge $rule (dict "operations" (list "CREATE" "UPDATE") "scope" "*")) -}}
{{- end -}}
{{ toJson $rules }}
{{- end }}

{{/*
The replicas own each webhook's caBundle, and the rules of those that pods meet. Chart 0.1.0 set some of these itself,
and Helm removes a field that a chart stops setting. So a release that began with 0.1.0 goes on setting them, to what
they are. This lists those fields for a live configuration. Takes the root context and that configuration.
*/}}
{{- define "countersign.keptFields" -}}
{{- $root := index . 0 -}}
{{- with index . 1 -}}
{{- $annotations := default dict .metadata.annotations -}}
{{- if hasKey $annotations "countersign.dev/rules" -}}
{{ get $annotations "countersign.dev/kept-by-helm" }}
{{- else -}}
rules{{ if eq $root.Values.tls.source "secret" }},caBundle{{ end }}
{{- end -}}
{{- end -}}
{{- end }}

{{/* Replicas of 0.1.0 cannot follow a change of pin or tls.source, and would refuse pods until they are replaced. */}}
{{- define "countersign.checkUpgrade" -}}
{{- $name := include "countersign.name" . -}}
{{- with lookup "admissionregistration.k8s.io/v1" "ValidatingWebhookConfiguration" "" $name -}}
{{- $annotations := default dict .metadata.annotations -}}
{{- if not (hasKey $annotations "countersign.dev/rules") -}}
{{- $pin := not (empty (lookup "admissionregistration.k8s.io/v1" "MutatingWebhookConfiguration" "" $name)) -}}
{{- $source := ternary "self" "secret" (empty (lookup "v1" "ConfigMap" $.Release.Namespace (printf "%s-ca" $name))) -}}
{{- if hasKey $annotations "cert-manager.io/inject-ca-from" }}{{ $source = "certManager" }}{{ end -}}
{{- if or (ne $pin $.Values.pin) (ne $source $.Values.tls.source) -}}
{{- fail (printf "upgrade from chart 0.1.0 with pin=%t and tls.source=%s first, and change them in a second upgrade" $pin $source) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- end }}

{{/* Takes root, live, and the name and rules of the webhook whose rules the replicas fill in. Those in alsoFor get the same. */}}
{{- define "countersign.webhookMetadata" -}}
{{- $wanted := dict "webhook" .name "rules" (fromJsonArray .rules) -}}
{{- with .alsoFor }}{{ $_ := set $wanted "alsoFor" . }}{{ end -}}
{{- $own := dict "countersign.dev/rules" (toJson $wanted) -}}
{{- with include "countersign.keptFields" (list .root .live) }}{{ $_ := set $own "countersign.dev/kept-by-helm" . }}{{ end -}}
{{- /* Otherwise AKS rewrites the namespace selector, and Helm's next upgrade conflicts with it. */ -}}
{{- $aks := dict "admissions.enforcer/disabled" "true" -}}
{{ include "countersign.clusterMetadata" (list .root "") }}
annotations:
  {{- toYaml (merge $own (default dict .root.Values.webhookAnnotations) $aks) | nindent 2 }}
{{- end }}

{{/* What every webhook has. Takes root, live, and the webhook's name and path. */}}
{{- define "countersign.webhook" -}}
{{- $kept := splitList "," (include "countersign.keptFields" (list .root .live)) -}}
{{- $live := dict -}}
{{- range .live.webhooks }}{{ if eq .name $.name }}{{ $live = . }}{{ end }}{{ end -}}
name: {{ .name }}
admissionReviewVersions: [v1]
sideEffects: {{ ternary "NoneOnDryRun" "None" (not (empty .meetsPods)) }}
timeoutSeconds: {{ .root.Values.timeoutSeconds }}
clientConfig:
  service:
    name: {{ include "countersign.name" .root }}
    namespace: {{ .root.Release.Namespace | quote }}
    path: {{ .path }}
  {{- if and (has "caBundle" $kept) (dig "clientConfig" "caBundle" "" $live) }}
  caBundle: {{ $live.clientConfig.caBundle }}
  {{- end }}
{{- if .meetsPods }}
namespaceSelector:
  matchExpressions:
    - key: kubernetes.io/metadata.name
      operator: NotIn
      values: {{ include "countersign.excludedNamespaces" .root }}
{{- if and (has "rules" $kept) $live.rules }}
rules: {{ toJson $live.rules }}
{{- end }}
{{- end }}
{{- end }}

{{/* CEL for whether an update changes any image of a Pod. It mirrors src/admission/changed-images.ts. */}}
{{- define "countersign.podImagesChange" -}}
{{- $containers := "(has(%[1]s.spec.%[2]s) ? %[1]s.spec.%[2]s.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : [])" -}}
{{- $volumes := "(has(%[1]s.spec.volumes) ? %[1]s.spec.volumes.filter(v, has(v.image)) : [])" -}}
{{- range list "containers" "initContainers" "ephemeralContainers" -}}
{{ printf $containers "object" . }} !=
{{ printf $containers "oldObject" . }} ||
{{ end -}}
{{ printf $volumes "object" }} !=
{{ printf $volumes "oldObject" }}
{{- end }}

{{/*
CEL for whether one of Kubernetes' own controllers is making a Pod, or a CronJob's Job, from a template that it has. It goes
by the authenticated user, since anyone can write an ownerReference. A controller manager that runs without
--use-service-account-credentials does all of it under its own name.
*/}}
{{- define "countersign.isReplacement" -}}
request.operation == 'CREATE' && (
  request.kind.group == '' && request.kind.kind == 'Pod' && request.userInfo.username in [
    {{- range list "replicaset" "replication" "daemon-set" "statefulset" "job" }}
    'system:serviceaccount:kube-system:{{ . }}-controller',
    {{- end }}
    'system:kube-controller-manager'
  ] ||
  request.kind.group == 'batch' && request.kind.kind == 'Job' && request.userInfo.username in [
    'system:serviceaccount:kube-system:cronjob-controller',
    'system:kube-controller-manager'
  ]
)
{{- end }}
