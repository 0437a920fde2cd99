{{- $name := include "countersign.name" . }}
{{- if eq .Values.tls.source "self" }}
# The replicas write the certificate into this Secret. The chart creates it only so that an uninstall removes it.
apiVersion: v1
kind: Secret
metadata:
  {{- include "countersign.metadata" (list . "-tls") | nindent 2 }}
type: Opaque
{{- else if eq .Values.tls.source "secret" }}
# The replicas copy this CA into the webhooks' caBundle, since your own TLS Secret may have no ca.crt.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "countersign.metadata" (list . (include "countersign.caSuffix" .)) | nindent 2 }}
data:
  ca.crt: {{ .Values.tls.caBundle | quote }}
{{- else }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "countersign.metadata" (list . "") | nindent 2 }}
spec:
  secretName: {{ include "countersign.tlsSecret" . }}
  dnsNames: [{{ include "countersign.host" . }}]
  duration: {{ include "countersign.certificateDuration" . }}
  issuerRef:
    {{- toYaml (default (dict "name" (printf "%s-ca" $name)) .Values.tls.issuerRef) | nindent 4 }}
{{- if not .Values.tls.issuerRef }}
---
# A long-lived CA, so that renewing the serving certificate does not change the caBundle.
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "countersign.metadata" (list . "-ca") | nindent 2 }}
spec:
  isCA: true
  commonName: {{ $name }}-ca
  secretName: {{ $name }}-ca
  duration: 87600h
  privateKey:
    rotationPolicy: Never
  issuerRef:
    name: {{ $name }}-self-signed
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "countersign.metadata" (list . "-self-signed") | nindent 2 }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "countersign.metadata" (list . "-ca") | nindent 2 }}
spec:
  ca:
    secretName: {{ $name }}-ca
{{- end }}
{{- end }}
{{- with .Values.tls.clientCA }}
---
# The client CA for mutual TLS. The ConfigMap's name includes a hash of it, so that a change restarts the replicas.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "countersign.metadata" (list $ (printf "-client-%s" (sha256sum . | trunc 8))) | nindent 2 }}
data:
  ca.crt: {{ quote . }}
{{- end }}
