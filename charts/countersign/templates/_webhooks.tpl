{{/*
The rules of one webhook, as JSON. They spell out the default `scope: "*"`, which the API server would add, so that a
replica finds the wanted and the stored rules equal.
*/}}
{{- define "countersign.rules" -}}
{{- $rules := list -}}
{{- range . -}}
{{- $rule := dict "apiGroups" (list (first .)) "apiVersions" (list "v1") "resources" (rest .) -}}
{{- $rules = append $rules (merge $rule (dict "operations" (list "CREATE" "UPDATE") "scope" "*")) -}}
{{- end -}}
{{ toJson $rules }}
{{- end }}

{{/*
Lists the fields that Helm must keep rendering for a live webhook configuration. Takes the root context and that
configuration. The replicas manage every caBundle, and the rules of the webhooks that intercept pods. But chart 0.1.0
set some of these, and Helm removes a field that a chart stops setting, so a release first installed with 0.1.0 keeps
rendering them with their live values.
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

{{/*
Fails an upgrade from chart 0.1.0 that also changes pin or tls.source. Replicas of 0.1.0 cannot adapt to either change,
and would refuse pods until they are replaced.
*/}}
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

{{/*
The metadata of a webhook configuration, with the annotation from which the replicas copy the rules into a webhook.
Takes a dict: root (the root context), live (the configuration now in the cluster), the webhook's name and rules, and
alsoFor (the names of other webhooks that get the same rules).
*/}}
{{- define "countersign.webhookMetadata" -}}
{{- $wanted := dict "webhook" .name "rules" (fromJsonArray .rules) -}}
{{- with .alsoFor }}{{ $_ := set $wanted "alsoFor" . }}{{ end -}}
{{- $own := dict "countersign.dev/rules" (toJson $wanted) -}}
{{- with include "countersign.keptFields" (list .root .live) }}{{ $_ := set $own "countersign.dev/kept-by-helm" . }}{{ end -}}
{{- /* Without this annotation AKS rewrites the namespaceSelector, and the next Helm upgrade conflicts. */ -}}
{{- $aks := dict "admissions.enforcer/disabled" "true" -}}
{{ include "countersign.clusterMetadata" (list .root "") }}
annotations:
  {{- toYaml (merge $own (default dict .root.Values.webhookAnnotations) $aks) | nindent 2 }}
{{- end }}

{{/*
Fields common to all webhooks. Takes a dict: root (the root context), live (the webhook configuration now in the
cluster), the webhook's name and path, and meetsPods (true if it intercepts pods).
*/}}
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
CEL that is true if a built-in controller is creating a Pod, or a CronJob's Job, from an existing template. It checks
the authenticated user, since anyone can write an ownerReference. Without --use-service-account-credentials, all
controllers authenticate as system:kube-controller-manager.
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
