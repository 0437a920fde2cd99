{{- $ownTls := eq .Values.tls.source "self" }}
{{ include "countersign.serviceAccount" (list . "" (default dict .Values.serviceAccount)) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "countersign.clusterMetadata" (list . "") | nindent 2 }}
rules:
  - apiGroups: ['']
    resources: [configmaps]
    verbs: [list, watch]
  - apiGroups: ['']
    resources: [namespaces]
    verbs: [get, list, watch]
  - apiGroups: ['']
    resources: [events]
    verbs: [create]
  {{- if .Values.registryCredentials.fromPods }}
  - apiGroups: ['']
    resources: [secrets, serviceaccounts]
    verbs: [get]
  {{- end }}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [validatingwebhookconfigurations, mutatingwebhookconfigurations]
    resourceNames: [{{ include "countersign.name" . }}]
    verbs: [get, list, watch, patch]
  # To ask whether a user may open a break-glass.
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
---
{{ include "countersign.binding" (list . "" "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "countersign.metadata" (list . "") | nindent 2 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [list, watch]
  - apiGroups: ['']
    resources: [configmaps]
    resourceNames: [{{ include "countersign.name" . }}-enforcement]
    verbs: [get, update]
  {{- if $ownTls }}
  - apiGroups: ['']
    resources: [secrets]
    resourceNames: [{{ include "countersign.tlsSecret" . }}]
    verbs: [get, update]
  # To recreate the TLS Secret if it is deleted. RBAC cannot limit "create" by name.
  - apiGroups: ['']
    resources: [secrets]
    verbs: [create]
  {{- end }}
  {{- if .Values.receipts }}
  - apiGroups: ['']
    resources: [configmaps]
    resourceNames: {{ include "countersign.receiptPages" . }}
    verbs: [get, update]
  # To recreate a ConfigMap of receipts (saved records that an image was allowed) if it is deleted.
  - apiGroups: ['']
    resources: [configmaps]
    verbs: [create]
  {{- end }}
  {{- with .Values.registryCredentials.secrets }}
  - apiGroups: ['']
    resources: [secrets]
    resourceNames: {{ toJson . }}
    verbs: [get]
  {{- end }}
---
{{ include "countersign.binding" (list . "" "Role") }}
