{{- if .Values.audit.enabled }}
apiVersion: batch/v1
kind: CronJob
metadata:
  {{- include "countersign.metadata" (list . "-audit") | nindent 2 }}
spec:
  schedule: {{ .Values.audit.schedule | quote }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 1
      activeDeadlineSeconds: 7200
      template:
        metadata:
          labels:
            {{- include "countersign.podLabels" (list . "audit") | nindent 12 }}
          {{- with merge (dict) (default dict .Values.audit.podAnnotations) (default dict .Values.podAnnotations) }}
          annotations:
            {{- toYaml . | nindent 12 }}
          {{- end }}
        spec:
          serviceAccountName: {{ include "countersign.name" . }}-audit
          restartPolicy: Never
          {{- include "countersign.pod" . | nindent 10 }}
          containers:
            - name: audit
              {{- include "countersign.container" . | nindent 14 }}
              args:
                - audit
                - --policy-reports
                - --events
                - --exit-zero
                {{- with .Values.audit.clusterName }}
                - {{ printf "--cluster-name=%s" . | quote }}
                {{- end }}
                {{- include "countersign.commonArgs" . | nindent 16 }}
                {{- if include "countersign.tufIsOn" . }}
                - --tuf-update
                {{- end }}
                {{- range include "countersign.excludedNamespaces" . | fromJsonArray }}
                - --exclude-namespace={{ . }}
                {{- end }}
              {{- with .Values.extraEnv }}
              env:
                {{- toYaml . | nindent 16 }}
              {{- end }}
              resources:
                {{- toYaml .Values.audit.resources | nindent 16 }}
              volumeMounts:
                - name: tmp
                  mountPath: /tmp
                {{- with .Values.extraVolumeMounts }}
                {{- toYaml . | nindent 16 }}
                {{- end }}
          volumes:
            - name: tmp
              emptyDir:
                sizeLimit: 64Mi
            {{- with .Values.extraVolumes }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
---
{{ include "countersign.serviceAccount" (list . "-audit" (default dict .Values.audit.serviceAccount)) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "countersign.clusterMetadata" (list . "-audit") | nindent 2 }}
rules:
  - apiGroups: ['']
    resources: [pods, replicationcontrollers, configmaps, namespaces]
    verbs: [list]
  - apiGroups: ['']
    resources: [events]
    verbs: [create]
  - apiGroups: [apps]
    resources: [deployments, replicasets, statefulsets, daemonsets]
    verbs: [list]
  - apiGroups: [batch]
    resources: [jobs, cronjobs]
    verbs: [list]
  {{- range include "countersign.customWorkloads" . | fromJsonArray }}
  - apiGroups: [{{ .group }}]
    resources: [{{ .resource }}]
    verbs: [list]
  {{- end }}
  - apiGroups: [openreports.io]
    resources: [reports]
    verbs: [list, create, patch, delete]
  - apiGroups: [wgpolicyk8s.io]
    resources: [policyreports]
    verbs: [list, create, patch, delete]
  {{- if .Values.registryCredentials.fromPods }}
  - apiGroups: ['']
    resources: [secrets, serviceaccounts]
    verbs: [get]
  {{- end }}
---
{{ include "countersign.binding" (list . "-audit" "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "countersign.metadata" (list . "-audit") | nindent 2 }}
rules:
  - apiGroups: ['']
    resources: [configmaps]
    resourceNames: {{ append (include "countersign.receiptPages" . | fromJsonArray) (printf "%s-audit" (include "countersign.name" .)) | toJson }}
    verbs: [get, update]
  # To recreate a deleted ConfigMap: the one for the audit's result, or one for receipts (saved records that an image
  # was allowed). RBAC cannot limit "create" by name.
  - apiGroups: ['']
    resources: [configmaps]
    verbs: [create]
  # To read the break-glass entries.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [list]
  {{- with .Values.registryCredentials.secrets }}
  - apiGroups: ['']
    resources: [secrets]
    resourceNames: {{ toJson . }}
    verbs: [get]
  {{- end }}
---
{{ include "countersign.binding" (list . "-audit" "Role") }}
---
# The audit writes its result here, and the replicas export it as metrics.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "countersign.metadata" (list . "-audit") | nindent 2 }}
{{- end }}
