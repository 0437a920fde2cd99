{{- include "countersign.checkUpgrade" . }}
{{- $api := "admissionregistration.k8s.io/v1" }}
{{- $name := include "countersign.name" . }}
{{- $pods := list "" "pods" "pods/ephemeralcontainers" }}
{{- $workloads := list (list "" "podtemplates" "replicationcontrollers") (list "apps" "deployments" "replicasets" "statefulsets" "daemonsets") (list "batch" "jobs" "cronjobs") }}
{{- $validating := dict "root" . "live" (lookup $api "ValidatingWebhookConfiguration" "" $name) "path" "/validate" }}
{{- $mutating := dict "root" . "live" (lookup $api "MutatingWebhookConfiguration" "" $name) "path" "/mutate" }}
{{- $images := merge (dict "name" "images.countersign.dev" "meetsPods" true "rules" (include "countersign.rules" (prepend $workloads $pods))) $validating }}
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
  # Validates policy ConfigMaps. It fails open, so that a policy can be fixed while Countersign is down. The replicas
  # validate each policy again when they load it.
  - {{ include "countersign.webhook" (merge (dict "name" "policies.countersign.dev") $validating) | indent 4 | trim }}
    failurePolicy: Ignore
    objectSelector:
      matchLabels:
        countersign.dev/policy: 'true'
    rules:
      - apiGroups: ['']
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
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
