{{- define "countersign.webhookMetadata" -}}
{{ include "countersign.clusterMetadata" (list . "") }}
{{- if eq .Values.tls.source "certManager" }}
annotations:
  cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ include "countersign.name" . }}
{{- end }}
{{- end }}

{{- /* Unless the user supplies the caBundle it is left out, so that an upgrade keeps the one that is there. */}}
{{- define "countersign.webhook" -}}
{{- $root := index . 0 -}}
admissionReviewVersions: [v1]
sideEffects: None
timeoutSeconds: {{ $root.Values.timeoutSeconds }}
clientConfig:
  service:
    name: {{ include "countersign.name" $root }}
    namespace: {{ $root.Release.Namespace | quote }}
    path: {{ index . 1 }}
  {{- if eq $root.Values.tls.source "secret" }}
  caBundle: {{ required "tls.caBundle is required when tls.source is secret" $root.Values.tls.caBundle | b64enc }}
  {{- end }}
{{- end }}

{{- define "countersign.podRules" -}}
namespaceSelector:
  matchExpressions:
    - key: kubernetes.io/metadata.name
      operator: NotIn
      values: {{ include "countersign.excludedNamespaces" . }}
rules:
  - apiGroups: ['']
    apiVersions: [v1]
    operations: [CREATE, UPDATE]
    resources: [pods, pods/ephemeralcontainers]
{{- end }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  {{- include "countersign.webhookMetadata" . | nindent 2 }}
webhooks:
  - name: images.countersign.dev
    failurePolicy: {{ .Values.failurePolicy }}
    {{- include "countersign.webhook" (list . "/validate") | nindent 4 }}
    {{- include "countersign.podRules" . | nindent 4 }}
      {{- range $group, $resources := dict "" "podtemplates, replicationcontrollers" "apps" "deployments, replicasets, statefulsets, daemonsets" "batch" "jobs, cronjobs" }}
      - apiGroups: [{{ squote $group }}]
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [{{ $resources }}]
      {{- end }}
  # This fails open, so that a policy can be mended while Countersign is down. An invalid one is caught again on loading.
  - name: policies.countersign.dev
    failurePolicy: Ignore
    {{- include "countersign.webhook" (list . "/validate") | nindent 4 }}
    objectSelector:
      matchLabels:
        countersign.dev/policy: 'true'
    rules:
      - apiGroups: ['']
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [configmaps]
{{- if .Values.pin }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  {{- include "countersign.webhookMetadata" . | nindent 2 }}
webhooks:
  # This fails open, since /validate refuses a Pod that needed a pin and has none.
  - name: pin.countersign.dev
    failurePolicy: Ignore
    reinvocationPolicy: IfNeeded
    {{- include "countersign.webhook" (list . "/mutate") | nindent 4 }}
    {{- include "countersign.podRules" . | nindent 4 }}
{{- end }}
