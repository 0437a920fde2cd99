# For the people on call: all that `countersign break-glass` takes. The chart binds it to nobody.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "countersign.metadata" (list . "-break-glass") | nindent 2 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create, get, list, delete]
  # No such resource exists. The webhook asks for this permission, so that the right to write Leases is not enough.
  - apiGroups: [countersign.dev]
    resources: [breakglass]
    verbs: [open]
---
# For teams: what `countersign audit --namespace` reads outside their own namespace. The chart binds it to nobody.
# RBAC cannot select by label, so this also shows the receipts, which name the images of every namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "countersign.metadata" (list . "-policy-reader") | nindent 2 }}
rules:
  - apiGroups: ['']
    resources: [configmaps]
    verbs: [get, list]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [list]
