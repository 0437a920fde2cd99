apiVersion: v1
kind: Service
metadata:
  {{- include "countersign.metadata" (list . "") | nindent 2 }}
spec:
  selector:
    {{- include "countersign.selectorLabels" . | nindent 4 }}
  ports:
    - name: https
      port: 443
      targetPort: https
    - name: ops
      port: 8080
      targetPort: ops
