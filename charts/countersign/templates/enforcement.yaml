# The replicas record here which policies enforce, to notice one that goes while they are down.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "countersign.metadata" (list . "-enforcement") | nindent 2 }}
