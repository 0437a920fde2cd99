# What the chart's policy does with an image that fails: enforce refuses it, warn admits it with a warning, and audit admits
# it and records that. A policy that you apply yourself has a mode of its own.
mode: audit
# False leaves cluster policies to ConfigMaps of your own. If the last of them is deleted, every pod is refused.
createPolicy: true
# policy.json as values, or as text from --set-file. Unset, a placeholder rejects every image until you apply a policy.
policy: null
# The rest of countersign.yaml: exceptions, onError, platforms and so on.
settings: {}
# Keys, registries.d files and registries.conf by name: --set-file 'files.release\.gpg=release.gpg'
files: {}
# The same in base64. Use it for binary files, which --reuse-values would damage.
base64Files: {}

# Add the verified digest to each Pod's images, so that a tag cannot move between the check and the pull.
pin: true
# Namespaces that are not checked. kube-system and the release's own namespace are always left out.
excludeNamespaces: []
# While Countersign is down, Fail refuses new pods, and Ignore admits them unchecked.
failurePolicy: Fail
# While Countersign is down, let Kubernetes' own controllers go on making pods, and CronJobs their Jobs, from the templates
# that they have. Those pods are neither verified nor pinned. docs/security.md has the trade-off.
admitReplacementsWhenDown: false
# How long the API server waits for each call. A fifth of it becomes --registry-stall.
timeoutSeconds: 10
# Annotations for both webhook configurations.
webhookAnnotations: {}

# Countersign's own image. The repository is a placeholder: build the image, and name yours.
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
  # Where the serving certificate comes from: self (the replicas make and rotate it), certManager, or secret (your own).
  source: self
  # For self and certManager, such as 365d. cert-manager needs at least 1h.
  validity: 8760h
  # For certManager. Unset, the chart makes a CA of its own. Your issuer must fill in ca.crt.
  issuerRef: {}
  # For secret: a kubernetes.io/tls Secret for NAME.NAMESPACE.svc, and the PEM of the CA behind it.
  secretName: ''
  caBundle: ''
  # If set, only callers with a certificate from this CA are answered. The API server must be given one first.
  clientCA: ''

tuf:
  # How often to refresh the public Sigstore root, or "off" in an air gap.
  refresh: 6h
  # A TUF repository to use in place of Sigstore's.
  mirror: ''

# How long a verified image stays admitted while its registry is down. 0s turns that off.
staleTtl: 24h
# Keep those verifications in ConfigMaps, and not only in each replica's memory. docs/security.md has the trade-off.
receipts: true
# More flags for `countersign serve`.
extraArgs: []
# Variables such as HTTPS_PROXY, and volumes. These three reach the audit job too.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

serviceAccount:
  # For a cloud's workload identity.
  annotations: {}

# For a control plane that cannot reach pod addresses. Each replica then needs a node of its own.
hostNetwork: false
# Unset, ClusterFirst, or ClusterFirstWithHostNet on the host's network.
dnsPolicy: ''
# Where a replica listens. The Service keeps 443 and 8080.
ports:
  https: 8443
  ops: 8080

replicas: 2
resources:
  requests:
    cpu: 100m
    # Enough for a small cluster under cosign keys. Ask for 256Mi with worker threads in steady use, as for
    # keyless, GPG or namespace policies, and for 320Mi with tens of thousands of images.
    memory: 128Mi
  limits:
    # Large SBOMs need the headroom.
    memory: 1Gi
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1
# Unset, the chart makes a class of its own.
priorityClassName: ''
# Unset, replicas spread over nodes and zones where they can.
topologySpreadConstraints: []
# Added to kubernetes.io/os: linux.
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
  # DNS is always allowed, on ports 53 and 5353. Allow the API server, registries, lookasides and proxies.
  egress:
    - ports:
        - { protocol: TCP, port: 443 }
        - { protocol: TCP, port: 6443 }

# A CronJob that judges every workload. It writes policy reports, renews the receipts of what runs, and raises an Event where
# a running image no longer passes. Keep the schedule well inside staleTtl.
audit:
  enabled: true
  schedule: '17 */6 * * *'
  # What the report in the Job's log calls this cluster.
  clusterName: ''
  serviceAccount:
    # For a cloud's workload identity.
    annotations: {}
  resources:
    requests:
      cpu: 100m
      memory: 256Mi
    limits:
      memory: 1Gi

# For the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
# A PrometheusRule. It tells of an inactive webhook, a spike of denials, a stale or invalid policy, an unread key, a key or
# certificate near its expiry, lapsed trust, a failed or overdue audit, and receipts that cannot be kept.
alerts:
  enabled: false
  labels: {}
  # How many denials in five minutes are a spike.
  denialThreshold: 20
  # How long before a key or certificate expires to alert.
  expiryDays: 14
  # How long without a finished audit to alert.
  auditOverdueHours: 13
# A ConfigMap for Grafana's sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: '1'
