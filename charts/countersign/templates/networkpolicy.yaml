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
        # OpenShift's DNS pods listen on 5353, and a NetworkPolicy matches the pod's port, not the Service's.
        - { protocol: UDP, port: 5353 }
        - { protocol: TCP, port: 5353 }
    {{- $cloudHosts := join " " (default list .Values.registryCredentials.cloudLogin) }}
    {{- if regexMatch "dkr[.-]ecr|amazonaws\\.|\\.aws($|[ /.])" $cloudHosts }}
    # The agent of EKS Pod Identity.
    - to: [{ ipBlock: { cidr: 169.254.170.23/32 } }, { ipBlock: { cidr: 'fd00:ec2::23/128' } }]
      ports: [{ protocol: TCP, port: 80 }]
    {{- end }}
    {{- if regexMatch "gcr\\.io|pkg\\.dev|s3nsregistry\\.fr" $cloudHosts }}
    # GKE's metadata server, with Dataplane V2 and without it.
    - to: [{ ipBlock: { cidr: 169.254.169.254/32 } }, { ipBlock: { cidr: 169.254.169.252/32 } }]
      ports: [{ protocol: TCP, port: 80 }, { protocol: TCP, port: 988 }]
    {{- end }}
    {{- with include "countersign.vaultPort" . }}
    {{- if not (include "countersign.egressNamesPeers" $) }}
    # Vault or OpenBao, as extraEnv names it.
    - ports: [{ protocol: TCP, port: {{ . }} }]
    {{- end }}
    {{- end }}
    {{- with .Values.networkPolicy.egress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
