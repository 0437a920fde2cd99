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

{{- define "countersign.instanceLabels" -}}
app.kubernetes.io/name: countersign
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Selectors cannot change, so they hold no version. */}}
{{- define "countersign.selectorLabels" -}}
{{ include "countersign.instanceLabels" . }}
app.kubernetes.io/component: webhook
{{- end }}

{{- define "countersign.labels" -}}
{{ include "countersign.instanceLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Takes the root context, a suffix for the name, and optionally more labels. */}}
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

{{/* Webhooks that could stop Countersign or the control plane from starting would lock the cluster out. */}}
{{- define "countersign.excludedNamespaces" -}}
{{ concat (list "kube-system" .Release.Namespace) .Values.excludeNamespaces | uniq | toJson }}
{{- end }}

{{- define "countersign.tufIsOn" -}}
{{ ternary "" "true" (has (toString .Values.tuf.refresh) (list "off" "false" "0")) }}
{{- end }}

{{/* What every pod of the chart shares. It meets the restricted pod security level. */}}
{{- define "countersign.pod" -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
{{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" }}
{{- with index $.Values $key }}
{{ $key }}:
  {{- toYaml . | nindent 2 }}
{{- end }}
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
{{- with .Values.tuf.mirror }}
- {{ printf "--tuf-mirror=%s" . | quote }}
{{- end }}
{{- range .Values.registryCredentials.secrets }}
- {{ printf "--pull-secret=%s" . | quote }}
{{- end }}
{{- end }}

{{/* Binds the roles of one suffix to its ServiceAccount. Takes the root context, the suffix and the kind of role. */}}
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
