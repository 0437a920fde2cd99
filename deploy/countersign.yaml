# Rendered from charts/countersign by "npm run generate". Patch it with kustomize; do not edit it.
---
# Source: countersign/templates/availability.yaml
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: countersign
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
value: 1000000000
description: No other pod can start while Countersign is down.
---
# Source: countersign/templates/availability.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: countersign
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: countersign
      app.kubernetes.io/instance: "countersign"
      app.kubernetes.io/component: webhook
---
# Source: countersign/templates/audit.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: countersign-audit
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
---
# Source: countersign/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: countersign
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
---
# Source: countersign/templates/tls.yaml
# The replicas write the certificate into this Secret. The chart creates it only so that an uninstall removes it.
apiVersion: v1
kind: Secret
metadata:
  name: countersign-tls
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
type: Opaque
---
# Source: countersign/templates/audit.yaml
# The audit writes its result here, and the replicas export it as metrics.
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-audit
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
---
# Source: countersign/templates/enforcement.yaml
# The replicas record here which policies enforce, to notice one that goes while they are down.
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-enforcement
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
---
# Source: countersign/templates/policy.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-policy
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/placeholder: "true"
    countersign.dev/policy: "true"
data:
  countersign.yaml: |
    mode: audit
  policy.json: |
    {
      "default": [
        {
          "type": "reject"
        }
      ]
    }
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-0
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-1
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-2
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-3
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-4
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-5
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-6
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-7
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-8
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-9
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-10
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-11
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-12
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-13
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-14
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/receipts.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign-receipts-15
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
    countersign.dev/receipts: countersign-receipts
---
# Source: countersign/templates/audit.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: countersign-audit
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
rules:
  - apiGroups: ['']
    resources: [pods, replicationcontrollers, configmaps, namespaces]
    verbs: [list]
  - apiGroups: ['']
    resources: [events]
    verbs: [create]
  - apiGroups: [apps]
    resources: [deployments, replicasets, statefulsets, daemonsets]
    verbs: [list]
  - apiGroups: [batch]
    resources: [jobs, cronjobs]
    verbs: [list]
  - apiGroups: [apps.kruise.io]
    resources: [clonesets]
    verbs: [list]
  - apiGroups: [apps.openshift.io]
    resources: [deploymentconfigs]
    verbs: [list]
  - apiGroups: [argoproj.io]
    resources: [rollouts]
    verbs: [list]
  - apiGroups: [keda.sh]
    resources: [scaledjobs]
    verbs: [list]
  - apiGroups: [serving.knative.dev]
    resources: [services]
    verbs: [list]
  - apiGroups: [openreports.io]
    resources: [reports]
    verbs: [list, create, patch, delete]
  - apiGroups: [wgpolicyk8s.io]
    resources: [policyreports]
    verbs: [list, create, patch, delete]
  - apiGroups: ['']
    resources: [secrets, serviceaccounts]
    verbs: [get]
---
# Source: countersign/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: countersign
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
rules:
  - apiGroups: ['']
    resources: [configmaps]
    verbs: [list, watch]
  - apiGroups: ['']
    resources: [namespaces]
    verbs: [get, list, watch]
  - apiGroups: ['']
    resources: [events]
    verbs: [create]
  - apiGroups: ['']
    resources: [secrets, serviceaccounts]
    verbs: [get]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [validatingwebhookconfigurations, mutatingwebhookconfigurations]
    resourceNames: [countersign]
    verbs: [get, list, watch, patch]
  # To ask whether a user may open a break-glass.
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
---
# Source: countersign/templates/audit.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: countersign-audit
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: countersign-audit
subjects:
  - kind: ServiceAccount
    name: countersign-audit
    namespace: "countersign"
---
# Source: countersign/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: countersign
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: countersign
subjects:
  - kind: ServiceAccount
    name: countersign
    namespace: "countersign"
---
# Source: countersign/templates/audit.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: countersign-audit
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
rules:
  - apiGroups: ['']
    resources: [configmaps]
    resourceNames: ["countersign-receipts-0","countersign-receipts-1","countersign-receipts-2","countersign-receipts-3","countersign-receipts-4","countersign-receipts-5","countersign-receipts-6","countersign-receipts-7","countersign-receipts-8","countersign-receipts-9","countersign-receipts-10","countersign-receipts-11","countersign-receipts-12","countersign-receipts-13","countersign-receipts-14","countersign-receipts-15","countersign-audit"]
    verbs: [get, update]
  # To recreate a deleted ConfigMap: the one for the audit's result, or one for receipts (saved records that an image
  # was allowed). RBAC cannot limit "create" by name.
  - apiGroups: ['']
    resources: [configmaps]
    verbs: [create]
  # To read the break-glass entries.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [list]
---
# Source: countersign/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: countersign
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [list, watch]
  - apiGroups: ['']
    resources: [configmaps]
    resourceNames: [countersign-enforcement]
    verbs: [get, update]
  - apiGroups: ['']
    resources: [secrets]
    resourceNames: [countersign-tls]
    verbs: [get, update]
  # To recreate the TLS Secret if it is deleted. RBAC cannot limit "create" by name.
  - apiGroups: ['']
    resources: [secrets]
    verbs: [create]
  - apiGroups: ['']
    resources: [configmaps]
    resourceNames: ["countersign-receipts-0","countersign-receipts-1","countersign-receipts-2","countersign-receipts-3","countersign-receipts-4","countersign-receipts-5","countersign-receipts-6","countersign-receipts-7","countersign-receipts-8","countersign-receipts-9","countersign-receipts-10","countersign-receipts-11","countersign-receipts-12","countersign-receipts-13","countersign-receipts-14","countersign-receipts-15"]
    verbs: [get, update]
  # To recreate a ConfigMap of receipts (saved records that an image was allowed) if it is deleted.
  - apiGroups: ['']
    resources: [configmaps]
    verbs: [create]
---
# Source: countersign/templates/user-roles.yaml
# For the people on call: all that `countersign break-glass` takes. The chart binds it to nobody.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: countersign-break-glass
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create, get, list, delete]
  # No such resource exists. The webhook asks for this permission, so that the right to write Leases is not enough.
  - apiGroups: [countersign.dev]
    resources: [breakglass]
    verbs: [open]
---
# Source: countersign/templates/user-roles.yaml
# For teams: what `countersign audit --namespace` reads outside their own namespace. The chart binds it to nobody.
# RBAC cannot select by label, so this also shows the receipts, which name the images of every namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: countersign-policy-reader
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
rules:
  - apiGroups: ['']
    resources: [configmaps]
    verbs: [get, list]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [list]
---
# Source: countersign/templates/audit.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: countersign-audit
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: countersign-audit
subjects:
  - kind: ServiceAccount
    name: countersign-audit
    namespace: "countersign"
---
# Source: countersign/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: countersign
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: countersign
subjects:
  - kind: ServiceAccount
    name: countersign
    namespace: "countersign"
---
# Source: countersign/templates/service.yaml
apiVersion: v1
kind: Service
metadata:
  name: countersign
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
spec:
  selector:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/component: webhook
  ports:
    - name: https
      port: 443
      targetPort: https
    - name: ops
      port: 8080
      targetPort: ops
---
# Source: countersign/templates/deployment.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: countersign
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
spec:
  replicas: 2
  # Time for the Service to route to a new replica, and for the webhooks to get their rules, before a rollout continues.
  minReadySeconds: 3
  strategy:
    rollingUpdate:
      # With hostNetwork, an old replica may have to stop first to free its ports.
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: countersign
      app.kubernetes.io/instance: "countersign"
      app.kubernetes.io/component: webhook
  template:
    metadata:
      labels:
        app.kubernetes.io/component: webhook
        app.kubernetes.io/instance: countersign
        app.kubernetes.io/name: countersign
    spec:
      serviceAccountName: countersign
      priorityClassName: countersign
      # Covers the shutdown delay plus the longest possible review.
      terminationGracePeriodSeconds: 45
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      nodeSelector:
        kubernetes.io/os: linux
      dnsPolicy: ClusterFirst
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: countersign
              app.kubernetes.io/instance: "countersign"
              app.kubernetes.io/component: webhook
        - maxSkew: 1
          topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: countersign
              app.kubernetes.io/instance: "countersign"
              app.kubernetes.io/component: webhook
      containers:
        - name: countersign
          image: "registry.example.com/countersign:0.3.0"
          imagePullPolicy: IfNotPresent
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          args:
            - serve
            - --own-namespace=countersign
            - --tuf-cache=/tmp/tuf
            - --stale-ttl=24h
            - --break-glass=24h
            - --receipts=countersign-receipts
            - --audit-status=countersign-audit
            - --port=8443
            - --ops-port=8080
            - --tuf-refresh=6h
            - --registry-stall=2000ms
            - --pin
            - --enforcement-record=countersign-enforcement
            - --webhook-configuration=countersign
            - --activate-webhooks
            - --tls-name=countersign.countersign.svc
            - --tls-secret=countersign-tls
            - --tls-validity=8760h
          ports:
            - name: https
              containerPort: 8443
            - name: ops
              containerPort: 8080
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
            limits:
              memory: 1Gi
            requests:
              cpu: 100m
              memory: 128Mi
          volumeMounts:
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: tmp
          emptyDir:
            sizeLimit: 64Mi
---
# Source: countersign/templates/audit.yaml
apiVersion: batch/v1
kind: CronJob
metadata:
  name: countersign-audit
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
spec:
  schedule: "17 */6 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 1
      activeDeadlineSeconds: 7200
      template:
        metadata:
          labels:
            app.kubernetes.io/component: audit
            app.kubernetes.io/instance: countersign
            app.kubernetes.io/name: countersign
        spec:
          serviceAccountName: countersign-audit
          restartPolicy: Never
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            seccompProfile:
              type: RuntimeDefault
          nodeSelector:
            kubernetes.io/os: linux
          containers:
            - name: audit
              image: "registry.example.com/countersign:0.3.0"
              imagePullPolicy: IfNotPresent
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities:
                  drop: [ALL]
              args:
                - audit
                - --policy-reports
                - --events
                - --exit-zero
                - --own-namespace=countersign
                - --tuf-cache=/tmp/tuf
                - --stale-ttl=24h
                - --break-glass=24h
                - --receipts=countersign-receipts
                - --audit-status=countersign-audit
                - --tuf-update
                - --exclude-namespace=kube-system
                - --exclude-namespace=countersign
              resources:
                limits:
                  memory: 1Gi
                requests:
                  cpu: 100m
                  memory: 256Mi
              volumeMounts:
                - name: tmp
                  mountPath: /tmp
          volumes:
            - name: tmp
              emptyDir:
                sizeLimit: 64Mi
---
# Source: countersign/templates/webhooks.yaml
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: countersign
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
  annotations:
    admissions.enforcer/disabled: "true"
    countersign.dev/rules: '{"rules":[{"apiGroups":[""],"apiVersions":["v1"],"operations":["CREATE","UPDATE"],"resources":["pods","pods/ephemeralcontainers"],"scope":"*"}],"webhook":"pin.countersign.dev"}'
webhooks:
  # Pins images to digests. It is installed without `rules`, so it matches nothing until the replicas add them, which
  # they do while `pin` is true. It fails open, since /validate refuses a Pod that lacks a pin.
  - name: pin.countersign.dev
    admissionReviewVersions: [v1]
    sideEffects: NoneOnDryRun
    timeoutSeconds: 10
    clientConfig:
      service:
        name: countersign
        namespace: "countersign"
        path: /mutate
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: NotIn
          values: ["kube-system","countersign"]
    failurePolicy: Ignore
    reinvocationPolicy: IfNeeded
    matchConditions:
      - name: starts-an-image
        expression: |-
          request.operation != 'UPDATE' ||
          (has(object.spec.containers) ? object.spec.containers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) !=
          (has(oldObject.spec.containers) ? oldObject.spec.containers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) ||
          (has(object.spec.initContainers) ? object.spec.initContainers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) !=
          (has(oldObject.spec.initContainers) ? oldObject.spec.initContainers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) ||
          (has(object.spec.ephemeralContainers) ? object.spec.ephemeralContainers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) !=
          (has(oldObject.spec.ephemeralContainers) ? oldObject.spec.ephemeralContainers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) ||
          (has(object.spec.volumes) ? object.spec.volumes.filter(v, has(v.image)) : []) !=
          (has(oldObject.spec.volumes) ? oldObject.spec.volumes.filter(v, has(v.image)) : [])
      - name: names-a-tag
        expression: |-
          has(object.spec.containers) && object.spec.containers.exists(c, has(c.image) && !c.image.contains('@')) ||
          has(object.spec.initContainers) && object.spec.initContainers.exists(c, has(c.image) && !c.image.contains('@')) ||
          has(object.spec.ephemeralContainers) && object.spec.ephemeralContainers.exists(c, has(c.image) && !c.image.contains('@')) ||
          has(object.spec.volumes) &&
          object.spec.volumes.exists(v, has(v.image) && has(v.image.reference) && !v.image.reference.contains('@'))
---
# Source: countersign/templates/webhooks.yaml
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: countersign
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.3.0"
  annotations:
    admissions.enforcer/disabled: "true"
    countersign.dev/rules: '{"rules":[{"apiGroups":[""],"apiVersions":["v1"],"operations":["CREATE","UPDATE"],"resources":["pods","pods/ephemeralcontainers"],"scope":"*"},{"apiGroups":[""],"apiVersions":["v1"],"operations":["CREATE","UPDATE"],"resources":["podtemplates","replicationcontrollers"],"scope":"*"},{"apiGroups":["apps"],"apiVersions":["v1"],"operations":["CREATE","UPDATE"],"resources":["deployments","replicasets","statefulsets","daemonsets"],"scope":"*"},{"apiGroups":["batch"],"apiVersions":["v1"],"operations":["CREATE","UPDATE"],"resources":["jobs","cronjobs"],"scope":"*"},{"apiGroups":["apps.kruise.io"],"apiVersions":["v1alpha1"],"operations":["CREATE","UPDATE"],"resources":["clonesets"],"scope":"Namespaced"},{"apiGroups":["apps.openshift.io"],"apiVersions":["v1"],"operations":["CREATE","UPDATE"],"resources":["deploymentconfigs"],"scope":"Namespaced"},{"apiGroups":["argoproj.io"],"apiVersions":["v1alpha1"],"operations":["CREATE","UPDATE"],"resources":["rollouts"],"scope":"Namespaced"},{"apiGroups":["keda.sh"],"apiVersions":["v1alpha1"],"operations":["CREATE","UPDATE"],"resources":["scaledjobs"],"scope":"Namespaced"},{"apiGroups":["serving.knative.dev"],"apiVersions":["v1"],"operations":["CREATE","UPDATE"],"resources":["services"],"scope":"Namespaced"}],"webhook":"images.countersign.dev"}'
webhooks:
  # Verifies images. It is installed without `rules`, and so intercepts nothing, until a ready replica copies them from
  # the countersign.dev/rules annotation.
  - name: images.countersign.dev
    admissionReviewVersions: [v1]
    sideEffects: NoneOnDryRun
    timeoutSeconds: 10
    clientConfig:
      service:
        name: countersign
        namespace: "countersign"
        path: /validate
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: NotIn
          values: ["kube-system","countersign"]
    failurePolicy: Fail
    # Skip updates that start no image, so that scaling, labels and finalizers work while Countersign is down.
    matchConditions:
      - name: starts-an-image
        expression: |-
          request.operation != 'UPDATE' || (
            request.kind.group == 'apps.kruise.io' && request.kind.kind == 'CloneSet' ?
              (type(object) == map && 'spec' in object && type(object['spec']) == map && 'template' in object['spec'] ? [object['spec']['template']] : []) !=
              (type(oldObject) == map && 'spec' in oldObject && type(oldObject['spec']) == map && 'template' in oldObject['spec'] ? [oldObject['spec']['template']] : []) :
            request.kind.group == 'apps.openshift.io' && request.kind.kind == 'DeploymentConfig' ?
              (type(object) == map && 'spec' in object && type(object['spec']) == map && 'template' in object['spec'] ? [object['spec']['template']] : []) !=
              (type(oldObject) == map && 'spec' in oldObject && type(oldObject['spec']) == map && 'template' in oldObject['spec'] ? [oldObject['spec']['template']] : []) :
            request.kind.group == 'argoproj.io' && request.kind.kind == 'Rollout' ?
              (type(object) == map && 'spec' in object && type(object['spec']) == map && 'template' in object['spec'] ? [object['spec']['template']] : []) !=
              (type(oldObject) == map && 'spec' in oldObject && type(oldObject['spec']) == map && 'template' in oldObject['spec'] ? [oldObject['spec']['template']] : []) :
            request.kind.group == 'keda.sh' && request.kind.kind == 'ScaledJob' ?
              (type(object) == map && 'spec' in object && type(object['spec']) == map && 'jobTargetRef' in object['spec'] && type(object['spec']['jobTargetRef']) == map && 'template' in object['spec']['jobTargetRef'] ? [object['spec']['jobTargetRef']['template']] : []) !=
              (type(oldObject) == map && 'spec' in oldObject && type(oldObject['spec']) == map && 'jobTargetRef' in oldObject['spec'] && type(oldObject['spec']['jobTargetRef']) == map && 'template' in oldObject['spec']['jobTargetRef'] ? [oldObject['spec']['jobTargetRef']['template']] : []) :
            request.kind.group == 'serving.knative.dev' && request.kind.kind == 'Service' ?
              (type(object) == map && 'spec' in object && type(object['spec']) == map && 'template' in object['spec'] ? [object['spec']['template']] : []) !=
              (type(oldObject) == map && 'spec' in oldObject && type(oldObject['spec']) == map && 'template' in oldObject['spec'] ? [oldObject['spec']['template']] : []) :
            request.kind.kind == 'Pod' ? (
              (has(object.spec.containers) ? object.spec.containers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) !=
              (has(oldObject.spec.containers) ? oldObject.spec.containers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) ||
              (has(object.spec.initContainers) ? object.spec.initContainers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) !=
              (has(oldObject.spec.initContainers) ? oldObject.spec.initContainers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) ||
              (has(object.spec.ephemeralContainers) ? object.spec.ephemeralContainers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) !=
              (has(oldObject.spec.ephemeralContainers) ? oldObject.spec.ephemeralContainers.map(c, c.name + ' ' + (has(c.image) ? c.image : '')) : []) ||
              (has(object.spec.volumes) ? object.spec.volumes.filter(v, has(v.image)) : []) !=
              (has(oldObject.spec.volumes) ? oldObject.spec.volumes.filter(v, has(v.image)) : [])
            ) :
            request.kind.kind == 'PodTemplate' ? object.template != oldObject.template :
            request.kind.kind == 'CronJob' ? object.spec.jobTemplate.spec.template != oldObject.spec.jobTemplate.spec.template :
            object.spec.template != oldObject.spec.template
          )
  # Validates policy ConfigMaps, and warns of a change that ends enforcement or a label with the wrong value. It fails
  # open, so that a policy can be fixed while Countersign is down. The replicas validate each policy again when they load it.
  - name: policies.countersign.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: 10
    clientConfig:
      service:
        name: countersign
        namespace: "countersign"
        path: /validate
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
  - name: probe.countersign.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: 10
    clientConfig:
      service:
        name: countersign
        namespace: "countersign"
        path: /validate
    failurePolicy: Fail
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: "countersign"
    objectSelector:
      matchLabels:
        countersign.dev/probe: 'true'
    rules:
      - apiGroups: ['']
        apiVersions: [v1]
        operations: [CREATE]
        resources: [events]
        scope: '*'
  # Warns of a ConfigMap in Countersign's namespace that has a policy's files, and lacks or misspells its label.
  - name: unlabelled.countersign.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: 10
    clientConfig:
      service:
        name: countersign
        namespace: "countersign"
        path: /validate
    failurePolicy: Ignore
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: "countersign"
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
  - name: break-glass.countersign.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: 10
    clientConfig:
      service:
        name: countersign
        namespace: "countersign"
        path: /validate-break-glass
    failurePolicy: Fail
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: "countersign"
    objectSelector:
      matchExpressions:
        - { key: countersign.dev/break-glass, operator: Exists }
    rules:
      - apiGroups: [coordination.k8s.io]
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [leases]
        scope: '*'
