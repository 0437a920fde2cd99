{{- include "countersign.checkUpgrade" . }}
{{- $api := "admissionregistration.k8s.io/v1" }}
{{- $name := include "countersign.name" . }}
{{- $pods := list "" "pods" "pods/ephemeralcontainers" }}
{{- $workloads := list (list "" "podtemplates" "replicationcontrollers") (list "apps" "deployments" "replicasets" "statefulsets" "daemonsets") (list "batch" "jobs" "cronjobs") }}
{{- $validating := dict "root" . "live" (lookup $api "ValidatingWebhookConfiguration" "" $name) "path" "/validate" }}
{{- $mutating := dict "root" . "live" (lookup $api "MutatingWebhookConfiguration" "" $name) "path" "/mutate" }}
{{- $rules := concat (include "countersign.rules" (prepend $workloads $pods) | fromJsonArray) (include "countersign.customRules" . | fromJsonArray) }}
{{- $images := merge (dict "name" "images.countersign.dev" "meetsPods" true "rules" (toJson $rules)) $validating }}
{{- $replacements := merge (dict "name" "replacements.countersign.dev" "meetsPods" true) $validating }}
{{- if .Values.admitReplacementsWhenDown }}{{ $_ := set $images "alsoFor" (list $replacements.name) }}{{ end }}
{{- $pin := merge (dict "name" "pin.countersign.dev" "meetsPods" true "rules" (include "countersign.rules" (ternary (list $pods) list .Values.pin))) $mutating }}
apiVersion: {{ $api }}
kind: ValidatingWebhookConfiguration
metadata:
  {{- include "countersign.webhookMetadata" $images | nindent 2 }}
webhooks:
  # Verifies images. It is installed without `rules`, and so intercepts nothing, until a ready replica copies them from
  # the countersign.dev/rules annotation.
  - {{ include "countersign.webhook" $images | indent 4 | trim }}
    failurePolicy: {{ .Values.failurePolicy }}
    # Skip updates that start no image, so that scaling, labels and finalizers work while Countersign is down.
    matchConditions:
      - name: starts-an-image
        expression: |-
          request.operation != 'UPDATE' || (
            {{- include "countersign.customTemplateChanges" . | trim | nindent 12 }}
            request.kind.kind == 'Pod' ? (
              {{- include "countersign.podImagesChange" . | nindent 14 }}
            ) :
            request.kind.kind == 'PodTemplate' ? object.template != oldObject.template :
            request.kind.kind == 'CronJob' ? object.spec.jobTemplate.spec.template != oldObject.spec.jobTemplate.spec.template :
            object.spec.template != oldObject.spec.template
          )
      {{- if .Values.admitReplacementsWhenDown }}
      - name: is-no-replacement
        expression: |-
          !(
            {{- include "countersign.isReplacement" . | nindent 12 }}
          )
      {{- end }}
  # Validates policy ConfigMaps, and warns of a change that ends enforcement or a label with the wrong value. It fails
  # open, so that a policy can be fixed while Countersign is down. The replicas validate each policy again when they load it.
  - {{ include "countersign.webhook" (merge (dict "name" "policies.countersign.dev") $validating) | indent 4 | trim }}
    failurePolicy: Ignore
    objectSelector:
      matchExpressions:
        - { key: countersign.dev/policy, operator: Exists }
    rules:
      - apiGroups: ['']
        apiVersions: [v1]
        operations: [CREATE, UPDATE, DELETE]
        resources: [configmaps]
        scope: '*'
  # Matches only the dry-run Event with which a replica checks that the API server can reach Countersign.
  - {{ include "countersign.webhook" (merge (dict "name" "probe.countersign.dev") $validating) | indent 4 | trim }}
    failurePolicy: Fail
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: {{ .Release.Namespace | quote }}
    objectSelector:
      matchLabels:
        countersign.dev/probe: 'true'
    rules:
      - apiGroups: ['']
        apiVersions: [v1]
        operations: [CREATE]
        resources: [events]
        scope: '*'
  {{- if .Values.admitReplacementsWhenDown }}
  # Handles the Pods and Jobs that built-in controllers create, which images.countersign.dev skips. They get the same
  # checks, but are admitted if Countersign is down.
  - {{ include "countersign.webhook" $replacements | indent 4 | trim }}
    failurePolicy: Ignore
    matchConditions:
      - name: is-a-replacement
        expression: |-
          {{- include "countersign.isReplacement" . | nindent 10 }}
  {{- end }}
  # Warns of a ConfigMap in Countersign's namespace that has a policy's files, and lacks or misspells its label.
  - {{ include "countersign.webhook" (merge (dict "name" "unlabelled.countersign.dev") $validating) | indent 4 | trim }}
    failurePolicy: Ignore
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: {{ .Release.Namespace | quote }}
    objectSelector:
      matchExpressions:
        - { key: countersign.dev/policy, operator: DoesNotExist }
        - { key: countersign.dev/receipts, operator: DoesNotExist }
    matchConditions:
      # The selector also matches an update that adds or removes the label, which policies.countersign.dev handles.
      - name: never-had-the-label
        expression: |-
          [object, oldObject].all(o, o == null || !has(o.metadata.labels) || !('countersign.dev/policy' in o.metadata.labels))
      - name: has-a-policy-file
        expression: |-
          ['policy.json', 'policy.yaml'].exists(file,
            has(object.data) && file in object.data || has(object.binaryData) && file in object.binaryData)
    rules:
      - apiGroups: ['']
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [configmaps]
        scope: '*'
  # Checks who opens a break-glass, and for how long. It always fails closed, so that none is written unchecked while
  # Countersign is down. It does not see deletions, so one can always be ended.
  - {{ include "countersign.webhook" (merge (dict "name" "break-glass.countersign.dev" "path" "/validate-break-glass") $validating) | indent 4 | trim }}
    failurePolicy: Fail
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: {{ .Release.Namespace | quote }}
    objectSelector:
      matchExpressions:
        - { key: countersign.dev/break-glass, operator: Exists }
    rules:
      - apiGroups: [coordination.k8s.io]
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [leases]
        scope: '*'
---
apiVersion: {{ $api }}
kind: MutatingWebhookConfiguration
metadata:
  {{- include "countersign.webhookMetadata" $pin | nindent 2 }}
webhooks:
  # Pins images to digests. It is installed without `rules`, so it matches nothing until the replicas add them, which
  # they do while `pin` is true. It fails open, since /validate refuses a Pod that lacks a pin.
  - {{ include "countersign.webhook" $pin | indent 4 | trim }}
    failurePolicy: Ignore
    reinvocationPolicy: IfNeeded
    matchConditions:
      - name: starts-an-image
        expression: |-
          request.operation != 'UPDATE' ||
          {{- include "countersign.podImagesChange" . | nindent 10 }}
      - name: names-a-tag
        expression: |-
          {{- range list "containers" "initContainers" "ephemeralContainers" }}
          has(object.spec.{{ . }}) && object.spec.{{ . }}.exists(c, has(c.image) && !c.image.contains('@')) ||
          {{- end }}
          has(object.spec.volumes) &&
          object.spec.volumes.exists(v, has(v.image) && has(v.image.reference) && !v.image.reference.contains('@'))
