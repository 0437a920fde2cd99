{{- $name := include "countersign.name" . }}
{{- /* Defaults for values added after chart 0.1.0 are repeated here, since --reuse-values leaves them unset. */}}
{{- $ports := merge (dict) (default dict .Values.ports) (dict "https" 8443 "ops" 8080) }}
{{- $ownTls := eq .Values.tls.source "self" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "countersign.metadata" (list . "") | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  # Time for the Service to route to a new replica, and for the webhooks to get their rules, before a rollout continues.
  minReadySeconds: 3
  strategy:
    rollingUpdate:
      # With hostNetwork, an old replica may have to stop first to free its ports.
      maxUnavailable: {{ if and .Values.hostNetwork (gt (int .Values.replicas) 1) }}1{{ else }}0{{ end }}
      maxSurge: 1
  selector:
    matchLabels:
      {{- include "countersign.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "countersign.podLabels" (list . "webhook") | nindent 8 }}
      {{- $annotations := merge (dict) (default dict .Values.podAnnotations) }}
      {{- with (default dict .Values.serviceAccount).annotations }}
      {{- /* A cloud gives a pod its identity only as the pod starts, so a change of these must replace the replicas. */}}
      {{- $_ := set $annotations "countersign.dev/service-account" (toJson . | sha256sum | trunc 16) }}
      {{- end }}
      {{- with $annotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ $name }}
      priorityClassName: {{ default $name .Values.priorityClassName }}
      # Covers the shutdown delay plus the longest possible review.
      terminationGracePeriodSeconds: 45
      {{- include "countersign.pod" . | nindent 6 }}
      {{- if .Values.hostNetwork }}
      hostNetwork: true
      {{- end }}
      dnsPolicy: {{ default (ternary "ClusterFirst" "ClusterFirstWithHostNet" (not .Values.hostNetwork)) .Values.dnsPolicy }}
      {{- with .Values.affinity }}
      affinity:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - maxSkew: 1
          topologyKey: {{ . }}
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "countersign.selectorLabels" $ | nindent 14 }}
        {{- end }}
        {{- end }}
      containers:
        - name: countersign
          {{- include "countersign.container" . | nindent 10 }}
          args:
            - serve
            {{- include "countersign.commonArgs" . | nindent 12 }}
            - --port={{ $ports.https }}
            - --ops-port={{ $ports.ops }}
            - --tuf-refresh={{ ternary "off" .Values.tuf.refresh (empty (include "countersign.tufIsOn" .)) }}
            - --registry-stall={{ mul .Values.timeoutSeconds 200 }}ms
            {{- if .Values.tls.clientCA }}
            - --tls-client-ca=/run/countersign/client/ca.crt
            {{- end }}
            {{- if .Values.pin }}
            - --pin
            {{- end }}
            - --enforcement-record={{ $name }}-enforcement
            - --webhook-configuration={{ $name }}
            - --activate-webhooks
            - --tls-name={{ include "countersign.host" . }}
            {{- if $ownTls }}
            - --tls-secret={{ include "countersign.tlsSecret" . }}
            - --tls-validity={{ .Values.tls.validity }}
            {{- else }}
            - --tls-cert=/run/countersign/tls/tls.crt
            - --tls-key=/run/countersign/tls/tls.key
            - --tls-ca=/run/countersign/{{ ternary "ca" "tls" (eq .Values.tls.source "secret") }}/ca.crt
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          {{- with .Values.extraEnv }}
          env:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            - name: https
              containerPort: {{ $ports.https }}
            - name: ops
              containerPort: {{ $ports.ops }}
          startupProbe:
            httpGet: { path: /healthz, port: ops }
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: { path: /healthz, port: ops }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: ops }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            - name: tmp
              mountPath: /tmp
            {{- if .Values.tls.clientCA }}
            - name: client-ca
              mountPath: /run/countersign/client
              readOnly: true
            {{- end }}
            {{- if not $ownTls }}
            - name: tls
              mountPath: /run/countersign/tls
              readOnly: true
            {{- end }}
            {{- if eq .Values.tls.source "secret" }}
            - name: ca
              mountPath: /run/countersign/ca
              readOnly: true
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: tmp
          emptyDir:
            sizeLimit: 64Mi
        {{- with .Values.tls.clientCA }}
        - name: client-ca
          configMap:
            name: {{ $name }}-client-{{ sha256sum . | trunc 8 }}
        {{- end }}
        {{- if not $ownTls }}
        - name: tls
          secret:
            secretName: {{ include "countersign.tlsSecret" . }}
        {{- end }}
        {{- if eq .Values.tls.source "secret" }}
        - name: ca
          configMap:
            name: {{ $name }}{{ include "countersign.caSuffix" . }}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
