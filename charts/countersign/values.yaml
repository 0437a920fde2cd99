# What the chart's policy does with an image that fails verification: enforce refuses it, warn admits it with a warning,
# and audit admits it and records the failure. Policies that you apply yourself set their own mode.
mode: audit
# Set to false to manage cluster policies in your own ConfigMaps. With no cluster policy, every pod is refused.
createPolicy: true
# The content of policy.json, as YAML values or as text from --set-file. If unset, a placeholder policy rejects every
# image (subject to mode) until you apply a policy.
policy: null
# The other settings of countersign.yaml, such as bans, exceptions, onError and platforms.
settings: {}
# Files for the policy (keys, registries.d, registries.conf), by file name: --set-file 'files.release\.gpg=release.gpg'
files: {}
# Like files, but base64-encoded. Use this for binary files, which --reuse-values would corrupt.
base64Files: {}

# Add the verified digest to each Pod's images, so that a tag cannot move between the check and the pull.
pin: true
# Namespaces that are not checked. kube-system and the release's namespace are always excluded.
excludeNamespaces: []
# More custom resources that hold a pod template, to judge as a Deployment is. Argo's Rollout, Knative's Service,
# OpenShift's DeploymentConfig, KEDA's ScaledJob and OpenKruise's CloneSet are always judged. For example:
#   - { apiVersion: example.com/v1, kind: App, resource: apps, templatePath: spec.template }
customWorkloads: []
breakGlass:
  # The longest time for which `countersign break-glass` may admit an image. 0s turns break-glass off.
  maxDuration: 24h
# While Countersign is down, Fail refuses new pods, and Ignore admits them unchecked.
failurePolicy: Fail
# While Countersign is down, let the built-in controllers keep creating Pods, and CronJobs their Jobs, from existing
# templates. Those pods are neither verified nor pinned. See docs/security.md for the trade-off.
admitReplacementsWhenDown: false
# The webhooks' timeout. An admission review that runs out of time counts as a registry outage, which `onError: allow`
# admits, only if a request to the registry failed or took longer than a fifth of this timeout.
timeoutSeconds: 10
# Annotations for both webhook configurations.
webhookAnnotations: {}

# Countersign's own image. The default repository is a placeholder: build and push the image, and set yours here.
image:
  repository: registry.example.com/countersign
  # Defaults to the chart's appVersion.
  tag: ''
  digest: ''
  pullPolicy: IfNotPresent
imagePullSecrets: []

registryCredentials:
  # Use the imagePullSecrets of pods and their ServiceAccounts. This grants "get" on Secrets in every namespace.
  fromPods: true
  # Names of pull Secrets in the release's namespace, to use for every pod's images.
  secrets: []
  # ECR, Artifact Registry or ACR hosts to log in to with the workload identity of the chart's ServiceAccounts. A host
  # may contain "*" wildcards.
  cloudLogin: []
  # For other clouds: the path of a kubelet CredentialProviderConfig, and the directory of its plugins. Mount both with
  # extraVolumes and extraVolumeMounts.
  providerConfig: ''
  providerBinDir: ''

tls:
  # The source of the serving certificate: self (the replicas issue and rotate it), certManager, or secret (your own).
  source: self
  # The certificate's lifetime for self and certManager, such as 365d. cert-manager needs at least 1h.
  validity: 8760h
  # The issuer for certManager, which must populate ca.crt. If unset, the chart creates its own CA.
  issuerRef: {}
  # With source: secret, the name of a kubernetes.io/tls Secret that is valid for the Service's DNS name
  # (NAME.NAMESPACE.svc). Set caBundle to its issuing CA, as PEM.
  secretName: ''
  caBundle: ''
  # A PEM CA for mutual TLS. If set, callers must present a client certificate from this CA, so configure the API server
  # with one first.
  clientCA: ''

tuf:
  # How often to refresh the public Sigstore trusted root. Use "off" in an air-gapped cluster.
  refresh: 6h
  # The URL of a TUF repository to use instead of Sigstore's.
  mirror: ''

# How long a verified image stays admitted while its registry is down. 0s turns that off.
staleTtl: 24h
# Store receipts (records of verified images, used during a registry outage) in ConfigMaps, so that replicas share them
# and they survive restarts. See docs/security.md for the trade-off.
receipts: true
# More flags for `countersign serve`.
extraArgs: []
# Extra environment variables (such as HTTPS_PROXY), volumes and mounts, for both the replicas and the audit job.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

serviceAccount:
  # Annotations for a cloud's workload identity, such as eks.amazonaws.com/role-arn.
  annotations: {}

# Enable if the control plane cannot reach pod IPs. Each replica then needs its own node.
hostNetwork: false
# Defaults to ClusterFirst, or to ClusterFirstWithHostNet with hostNetwork.
dnsPolicy: ''
# Container ports for the webhook (https) and for probes and metrics (ops). The Service always uses 443 and 8080.
ports:
  https: 8443
  ops: 8080

replicas: 2
resources:
  requests:
    cpu: 100m
    # Enough for a small cluster. Request 256Mi for tens of thousands of images, or for namespace policies, which keep
    # worker threads running.
    memory: 128Mi
  limits:
    # The budgets in docs/limits.md keep one namespace from taking a replica past this. A large SBOM needs 400Mi.
    memory: 1Gi
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1
# If unset, the chart creates its own PriorityClass.
priorityClassName: ''
# If unset, replicas are spread over nodes and zones where possible.
topologySpreadConstraints: []
# The chart adds kubernetes.io/os: linux to this selector.
nodeSelector: {}
tolerations: []
affinity: {}
# For the replicas and the audit job.
podAnnotations: {}
podLabels: {}

# Whether `helm install` waits until the webhook has its rules, by a hook. `auto` does so under Helm 3, whose --wait can
# return a moment before that.
waitForRules: auto

networkPolicy:
  enabled: false
  # NetworkPolicy peers that may call the webhook, and that may scrape metrics. An empty list allows all sources.
  webhookFrom: []
  metricsFrom: []
  # Egress rules, which must allow the API server, registries, lookaside servers, proxies, key services such as Vault
  # (port 8200), and for Notation the CAs' revocation servers (port 80). DNS (ports 53 and 5353) is always allowed. So
  # is the port of Vault's, OpenBao's or their agent's address in extraEnv, unless a rule here names its peers with `to`.
  egress:
    - ports:
        - { protocol: TCP, port: 443 }
        - { protocol: TCP, port: 6443 }

# A CronJob that verifies every workload's images. It writes policy reports, and raises an Event on each workload whose
# running image is denied. It also renews the receipts (saved records that an image was allowed) of running images,
# which last for staleTtl, so run it much more often than that.
audit:
  enabled: true
  schedule: '17 */6 * * *'
  # The cluster name to show in the audit report, which the audit Job prints to its log.
  clusterName: ''
  # Laid over podAnnotations for the job. Use it to turn off a sidecar, which would keep the job from ending.
  podAnnotations: {}
  serviceAccount:
    # Annotations for a cloud's workload identity, such as eks.amazonaws.com/role-arn.
    annotations: {}
  resources:
    requests:
      cpu: 100m
      memory: 256Mi
    limits:
      memory: 1Gi

# A ServiceMonitor for the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
# A PrometheusRule with the alerts that docs/monitoring.md lists.
alerts:
  enabled: false
  labels: {}
  # Alert when there are more denials than this in five minutes.
  denialThreshold: 20
  # Alert this many days before a key or certificate expires.
  expiryDays: 14
  # Alert when no audit has finished for this many hours.
  auditOverdueHours: 13
  # Alert when the share of workloads that are verified falls by more than this many percentage points in a day.
  coverageDropPercent: 10
# A ConfigMap with a dashboard, for Grafana's sidecar to load.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: '1'
