{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "countersign.metadata" (list . "") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "countersign.instanceLabels" . | nindent 6 }}
    matchExpressions:
      - { key: app.kubernetes.io/component, operator: In, values: [webhook, audit] }
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - { protocol: TCP, port: https }
      from: {{ toJson .Values.networkPolicy.webhookFrom }}
    - ports:
        - { protocol: TCP, port: ops }
      from: {{ toJson .Values.networkPolicy.metricsFrom }}
    - from:
        - podSelector:
            matchLabels:
              {{- include "countersign.instanceLabels" . | nindent 14 }}
              app.kubernetes.io/component: test
  egress:
    - ports:
        - { protocol: UDP, port: 53 }
        - { protocol: TCP, port: 53 }
        # OpenShift's DNS pods listen here, and a policy sees the port behind the Service.
        - { protocol: UDP, port: 5353 }
        - { protocol: TCP, port: 5353 }
    {{- with .Values.networkPolicy.egress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
