# docs/chart.md describes every value.

# enforce, warn or audit. The default blocks nothing.
mode: audit
# False leaves cluster policies to ConfigMaps of your own.
createPolicy: true
# policy.json as values, or as text from --set-file. Unset, a placeholder rejects every image until you apply a policy.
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
# For both webhook configurations.
webhookAnnotations: {}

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
  # Hosts of ECR, Artifact Registry or ACR to log in to with the workload identity of the ServiceAccounts. Takes "*".
  cloudLogin: []
  # For other clouds: the paths of a kubelet CredentialProviderConfig and of its plugins. Mount them with extraVolumes.
  providerConfig: ''
  providerBinDir: ''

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

staleTtl: 24h
# Keep allows in ConfigMaps, so that they outlive the replicas.
receipts: true
extraArgs: []
# These three reach the audit job too.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

serviceAccount:
  annotations: {}

# For a control plane that cannot reach pod addresses. Each replica then needs a node of its own.
hostNetwork: false
# Unset, ClusterFirst, or ClusterFirstWithHostNet on the host's network.
dnsPolicy: ''
ports:
  https: 8443
  ops: 8080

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
# Beside kubernetes.io/os: linux.
nodeSelector: {}
tolerations: []
affinity: {}
podAnnotations: {}
podLabels: {}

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
  enabled: true
  schedule: '17 */6 * * *'
  serviceAccount:
    annotations: {}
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
  auditOverdueHours: 13
dashboard:
  enabled: false
  labels:
    grafana_dashboard: '1'
