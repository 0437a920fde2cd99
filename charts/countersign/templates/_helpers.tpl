{{- define "countersign.name" -}}
{{- ternary .Release.Name (printf "%s-countersign" .Release.Name) (contains "countersign" .Release.Name) | trunc 45 | trimSuffix "-" -}}
{{- end }}

{{- define "countersign.host" -}}
{{ include "countersign.name" . }}.{{ .Release.Namespace }}.svc
{{- end }}

{{- define "countersign.tlsSecret" -}}
{{- if eq .Values.tls.source "secret" -}}
{{ required "tls.secretName is required when tls.source is secret" .Values.tls.secretName }}
{{- else -}}
{{ include "countersign.name" . }}-{{ ternary "tls" "certificate" (eq .Values.tls.source "self") }}
{{- end -}}
{{- end }}

{{/*
The name suffix of the ConfigMap that holds tls.caBundle. It is a hash of the CA, so a new CA starts a rollout, during
which the old replicas keep the old CA.
*/}}
{{- define "countersign.caSuffix" -}}
-ca-{{ required "tls.caBundle is required when tls.source is secret" .Values.tls.caBundle | sha256sum | trunc 8 }}
{{- end }}

{{/* tls.validity as a Go duration. cert-manager accepts no d or w units, and no duration under an hour. */}}
{{- define "countersign.certificateDuration" -}}
{{- $unitSeconds := dict "ms" 0.001 "s" 1 "m" 60 "h" 3600 "d" 86400 "w" 604800 -}}
{{- $seconds := 0.0 -}}
{{- range regexFindAll "[0-9.]+[a-z]+" .Values.tls.validity -1 -}}
{{- $seconds = addf $seconds (mulf (regexFind "[0-9.]+" .) (get $unitSeconds (regexFind "[a-z]+" .))) -}}
{{- end -}}
{{- $whole := int64 $seconds -}}
{{- if lt $whole 3600 }}{{ fail "tls.validity must be at least 1h when tls.source is certManager" }}{{ end -}}
{{ ternary (printf "%dh" (div $whole 3600)) (printf "%ds" $whole) (eq (mod $whole 3600) 0) }}
{{- end }}

{{- define "countersign.hasPolicy" -}}
{{- $files := merge (dict) .Values.files .Values.base64Files -}}
{{ if or .Values.policy (hasKey $files "policy.json") (hasKey $files "policy.yaml") }}true{{ end }}
{{- end }}

{{/* The names of the cluster policies in the cluster, other than the chart's own. Empty under `helm template`. */}}
{{- define "countersign.otherPolicies" -}}
{{- $names := list -}}
{{- range (lookup "v1" "ConfigMap" .Release.Namespace "").items -}}
{{- if eq (dig "labels" "countersign.dev/policy" "" .metadata) "true" }}{{ $names = append $names .metadata.name }}{{ end -}}
{{- end -}}
{{ without $names (printf "%s-policy" (include "countersign.name" .)) | join ", " }}
{{- end }}

{{- define "countersign.instanceLabels" -}}
app.kubernetes.io/name: countersign
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Selectors are immutable, so these labels omit the version. */}}
{{- define "countersign.selectorLabels" -}}
{{ include "countersign.instanceLabels" . }}
app.kubernetes.io/component: webhook
{{- end }}

{{- define "countersign.labels" -}}
{{ include "countersign.instanceLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/*
An object's name, namespace and labels. Takes the root context, a suffix for the name, and optionally more labels.
*/}}
{{- define "countersign.metadata" -}}
{{- $root := index . 0 -}}
name: {{ include "countersign.name" $root }}{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "countersign.labels" $root | nindent 2 }}
  {{- range slice . 2 }}{{ with . }}{{ toYaml . | nindent 2 }}{{ end }}{{ end }}
{{- end }}

{{- define "countersign.clusterMetadata" -}}
name: {{ include "countersign.name" (index . 0) }}{{ index . 1 }}
labels:
  {{- include "countersign.labels" (index . 0) | nindent 2 }}
{{- end }}

{{/*
The excluded namespaces, as JSON. Always includes kube-system and the release's namespace: a webhook that could block
the control plane or Countersign itself from starting would deadlock the cluster.
*/}}
{{- define "countersign.excludedNamespaces" -}}
{{ concat (list "kube-system" .Release.Namespace) .Values.excludeNamespaces | uniq | toJson }}
{{- end }}

{{- define "countersign.tufIsOn" -}}
{{ ternary "" "true" (has (toString .Values.tuf.refresh) (list "off" "false" "0")) }}
{{- end }}

{{/*
Pod spec fields shared by all the chart's pods. They meet the restricted Pod Security Standard. The user is set in the
image and not by runAsUser, because OpenShift assigns its own UID.
*/}}
{{- define "countersign.pod" -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  seccompProfile:
    type: RuntimeDefault
nodeSelector:
  {{- toYaml (merge (dict) (default dict .Values.nodeSelector) (dict "kubernetes.io/os" "linux")) | nindent 2 }}
{{- range $key := list "imagePullSecrets" "tolerations" }}
{{- with index $.Values $key }}
{{ $key }}:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}

{{/*
A pod's labels. Takes the root context and the pod's component name. The chart's own labels override podLabels, since
selectors rely on them.
*/}}
{{- define "countersign.podLabels" -}}
{{- $root := index . 0 -}}
{{- $own := set (include "countersign.instanceLabels" $root | fromYaml) "app.kubernetes.io/component" (index . 1) -}}
{{ toYaml (merge $own (default dict $root.Values.podLabels)) }}
{{- end }}

{{/* The port of the Vault or OpenBao that extraEnv names. Empty if there is none, or if its address comes from valueFrom. */}}
{{- define "countersign.vaultPort" -}}
{{- $port := "" -}}
{{- /* The last of these that is set is the one that is dialled. */ -}}
{{- range $name := list "BAO_ADDR" "VAULT_ADDR" "BAO_AGENT_ADDR" "VAULT_AGENT_ADDR" -}}
{{- range $.Values.extraEnv -}}
{{- if and (eq .name $name) .value -}}
{{- $written := regexFind ":[0-9]+(/|$)" .value | trimAll ":/" -}}
{{- $port = default (ternary "80" "443" (hasPrefix "http://" .value)) $written -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{ $port }}
{{- end }}

{{/* "true" if the egress rules limit where traffic may go. A port that is open to every address would undo that. */}}
{{- define "countersign.egressNamesPeers" -}}
{{- $namesPeers := empty .Values.networkPolicy.egress -}}
{{- range .Values.networkPolicy.egress }}{{ if .to }}{{ $namesPeers = true }}{{ end }}{{ end -}}
{{ ternary "true" "" $namesPeers }}
{{- end }}

{{/*
"true" if the install should wait for the webhook's rules. Helm 4's --wait covers minReadySeconds, in which the replicas
set them. Helm 3's does not. Only a real install can look objects up, so `helm template` renders no such hook.
*/}}
{{- define "countersign.waitsForRules" -}}
{{- $setting := toString (dig "waitForRules" "auto" .Values.AsMap) -}}
{{- $isHelm3 := hasPrefix "v3." .Capabilities.HelmVersion.Version -}}
{{- $isWanted := or (eq $setting "true") (and (eq $setting "auto") $isHelm3 (lookup "v1" "ConfigMap" .Release.Namespace "")) -}}
{{- if and $isWanted (or .Values.createPolicy (include "countersign.otherPolicies" .)) }}true{{ end -}}
{{- end }}

{{/*
A ServiceAccount. Takes the root context, a suffix for the name, and the serviceAccount values, which may be unset after
an upgrade with --reuse-values.
*/}}
{{- define "countersign.serviceAccount" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "countersign.metadata" (slice . 0 2) | nindent 2 }}
  {{- with (index . 2).annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}

{{- define "countersign.container" -}}
{{- $image := .Values.image -}}
image: "{{ $image.repository }}:{{ default .Chart.AppVersion $image.tag }}{{ with $image.digest }}@{{ . }}{{ end }}"
imagePullPolicy: {{ $image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end }}

{{/* The arguments that serve and audit share. */}}
{{- define "countersign.commonArgs" -}}
- --own-namespace={{ .Release.Namespace }}
- --tuf-cache=/tmp/tuf
- --stale-ttl={{ .Values.staleTtl }}
- --break-glass={{ dig "maxDuration" "24h" (default dict .Values.breakGlass) }}
{{- if .Values.receipts }}
- --receipts={{ include "countersign.name" . }}-receipts
{{- end }}
{{- if .Values.audit.enabled }}
- --audit-status={{ include "countersign.name" . }}-audit
{{- end }}
{{- range .Values.customWorkloads }}
- --custom-workload={{ .apiVersion }}/{{ .kind }}/{{ .resource }}={{ default "spec.template" .templatePath }}
{{- end }}
{{- with .Values.tuf.mirror }}
- {{ printf "--tuf-mirror=%s" . | quote }}
{{- end }}
{{- range .Values.registryCredentials.secrets }}
- {{ printf "--pull-secret=%s" . | quote }}
{{- end }}
{{- range .Values.registryCredentials.cloudLogin }}
- {{ printf "--cloud-login=%s" . | quote }}
{{- end }}
{{- with .Values.registryCredentials.providerConfig }}
- {{ printf "--credential-provider-config=%s" . | quote }}
- {{ required "registryCredentials.providerBinDir is required with providerConfig" $.Values.registryCredentials.providerBinDir | printf "--credential-provider-bin-dir=%s" | quote }}
{{- end }}
{{- end }}

{{/* The names of the ConfigMaps that hold receipts (saved records that an image was allowed), as JSON. */}}
{{- define "countersign.receiptPages" -}}
{{- $names := list -}}
{{- range until 16 }}{{ $names = append $names (printf "%s-receipts-%d" (include "countersign.name" $) .) }}{{ end -}}
{{ toJson (ternary $names list (not (empty .Values.receipts))) }}
{{- end }}

{{/*
Binds a Role or ClusterRole to the ServiceAccount of the same name. Takes the root context, the name suffix and the kind
of role.
*/}}
{{- define "countersign.binding" -}}
{{- $root := index . 0 -}}
{{- $name := printf "%s%s" (include "countersign.name" $root) (index . 1) -}}
{{- $kind := index . 2 -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- include (ternary "countersign.metadata" "countersign.clusterMetadata" (eq $kind "Role")) (list $root (index . 1)) | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ $name }}
    namespace: {{ $root.Release.Namespace | quote }}
{{- end }}
