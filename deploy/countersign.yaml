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
    app.kubernetes.io/version: "0.1.0"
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
    app.kubernetes.io/version: "0.1.0"
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: countersign
      app.kubernetes.io/instance: "countersign"
      app.kubernetes.io/component: webhook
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
    app.kubernetes.io/version: "0.1.0"
---
# Source: countersign/templates/tls.yaml
# The replicas fill this in. The chart owns it only so that an uninstall removes it.
apiVersion: v1
kind: Secret
metadata:
  name: countersign-tls
  namespace: "countersign"
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.1.0"
type: Opaque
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
    app.kubernetes.io/version: "0.1.0"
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
# Source: countersign/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: countersign
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.1.0"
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
    verbs: [get, patch]
---
# Source: countersign/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: countersign
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.1.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: countersign
subjects:
  - kind: ServiceAccount
    name: countersign
    namespace: "countersign"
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
    app.kubernetes.io/version: "0.1.0"
rules:
  - apiGroups: ['']
    resources: [secrets]
    resourceNames: [countersign-tls]
    verbs: [get, update]
  # To put the TLS Secret back if it is deleted. RBAC cannot limit "create" by name.
  - apiGroups: ['']
    resources: [secrets]
    verbs: [create]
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
    app.kubernetes.io/version: "0.1.0"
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
    app.kubernetes.io/version: "0.1.0"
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
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 2
  strategy:
    rollingUpdate:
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
        app.kubernetes.io/name: countersign
        app.kubernetes.io/instance: "countersign"
        app.kubernetes.io/component: webhook
    spec:
      serviceAccountName: countersign
      priorityClassName: countersign
      # The shutdown delay, and then the longest review.
      terminationGracePeriodSeconds: 45
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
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
          image: "registry.example.com/countersign:0.1.0"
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
            - --tuf-refresh=6h
            - --stale-ttl=1h
            - --registry-stall=2000ms
            - --pin
            - --tls-secret=countersign-tls
            - --tls-name=countersign.countersign.svc
            - --tls-validity=8760h
            - --webhook-configuration=countersign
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
    app.kubernetes.io/version: "0.1.0"
webhooks:
  # This fails open, since /validate refuses a Pod that needed a pin and has none.
  - name: pin.countersign.dev
    failurePolicy: Ignore
    reinvocationPolicy: IfNeeded
    admissionReviewVersions: [v1]
    sideEffects: None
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
    rules:
      - apiGroups: ['']
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [pods, pods/ephemeralcontainers]
---
# Source: countersign/templates/webhooks.yaml
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: countersign
  labels:
    app.kubernetes.io/name: countersign
    app.kubernetes.io/instance: "countersign"
    app.kubernetes.io/version: "0.1.0"
webhooks:
  - name: images.countersign.dev
    failurePolicy: Fail
    admissionReviewVersions: [v1]
    sideEffects: None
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
    rules:
      - apiGroups: ['']
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [pods, pods/ephemeralcontainers]
      - apiGroups: ['']
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [podtemplates, replicationcontrollers]
      - apiGroups: ['apps']
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [deployments, replicasets, statefulsets, daemonsets]
      - apiGroups: ['batch']
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [jobs, cronjobs]
  # This fails open, so that a policy can be mended while Countersign is down. An invalid one is caught again on loading.
  - name: policies.countersign.dev
    failurePolicy: Ignore
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: 10
    clientConfig:
      service:
        name: countersign
        namespace: "countersign"
        path: /validate
    objectSelector:
      matchLabels:
        countersign.dev/policy: 'true'
    rules:
      - apiGroups: ['']
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [configmaps]
