# docs/chart.md describes every value.

# enforce, warn or audit. The default blocks nothing.
mode: audit
# False leaves cluster policies to ConfigMaps of your own. With none at all, every pod is refused.
createPolicy: true
# policy.json as values, or as text from --set-file. Unset, every image is rejected, which audit only records.
policy: null
# The rest of countersign.yaml: exceptions, onError, platforms and so on.
settings: {}
# Keys, registries.d files and registries.conf by name: --set-file 'files.release\.gpg=release.gpg'
files: {}
base64Files: {}

pin: true
# Beside kube-system and the release's own namespace, which are always left out.
excludeNamespaces: []
failurePolicy: Fail
timeoutSeconds: 10

image:
  repository: registry.example.com/countersign
  # Defaults to the chart's appVersion.
  tag: ''
  digest: ''
  pullPolicy: IfNotPresent
imagePullSecrets: []

registryCredentials:
  # Read the pull Secrets of pods and their ServiceAccounts. This takes "get" on Secrets in every namespace.
  fromPods: true
  # Pull Secrets in the release's namespace that serve every pod.
  secrets: []

tls:
  # self, certManager or secret.
  source: self
  validity: 8760h
  # For certManager. Unset, the chart makes a CA of its own.
  issuerRef: {}
  # For secret: a kubernetes.io/tls Secret, and the PEM of the CA behind it.
  secretName: ''
  caBundle: ''
  # If set, only callers with a certificate from this CA are answered. The API server must be given one first.
  clientCA: ''

tuf:
  # How often to refresh the public Sigstore root, or "off".
  refresh: 6h
  mirror: ''

staleTtl: 1h
extraArgs: []
extraEnv: []

replicas: 2
resources:
  requests:
    cpu: 100m
    memory: 256Mi
  limits:
    memory: 1Gi
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1
# Unset, the chart makes a class of its own.
priorityClassName: ''
# Unset, replicas spread over nodes and zones where they can.
topologySpreadConstraints: []
nodeSelector: {}
tolerations: []
affinity: {}
podAnnotations: {}

networkPolicy:
  enabled: false
  # Who may call the webhook, and who may scrape it. Empty means anyone.
  webhookFrom: []
  metricsFrom: []
  # Beside DNS: the API server, registries, lookasides and proxies.
  egress:
    - ports:
        - { protocol: TCP, port: 443 }
        - { protocol: TCP, port: 6443 }

audit:
  enabled: false
  schedule: '17 3 * * *'
  resources:
    requests:
      cpu: 100m
      memory: 256Mi
    limits:
      memory: 1Gi

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
alerts:
  enabled: false
  labels: {}
  # Denials in five minutes.
  denialThreshold: 20
  expiryDays: 14
dashboard:
  enabled: false
  labels:
    grafana_dashboard: '1'
