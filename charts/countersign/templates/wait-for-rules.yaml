{{- if include "countersign.waitsForRules" . }}
# Holds the install until the replicas have given the webhook its rules, so that the next pod is judged.
apiVersion: v1
kind: Pod
metadata:
  {{- include "countersign.metadata" (list . "-wait" (dict "app.kubernetes.io/component" "test")) | nindent 2 }}
  annotations:
    helm.sh/hook: post-install
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    {{- /* Like the audit job, it must end, so it takes the annotations that turn a sidecar off. */}}
    {{- with .Values.audit.podAnnotations }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "countersign.pod" . | nindent 2 }}
  containers:
    - name: wait
      {{- include "countersign.container" . | nindent 6 }}
      command: [/nodejs/bin/node, --input-type=module, --eval]
      args:
        - |
          const url = 'http://{{ include "countersign.host" . }}:8080/metrics';
          const read = async () => (await fetch(url, { signal: AbortSignal.timeout(2000) })).text();
          for (const end = Date.now() + 240_000; Date.now() < end; ) {
            if (/^countersign_webhook_active 1$/m.test(await read().catch(() => ''))) process.exit(0);
            await new Promise((resolve) => setTimeout(resolve, 500));
          }
          throw new Error("no pod is being judged; the replicas' logs say why");
      resources:
        requests: { cpu: 10m, memory: 64Mi }
        limits: { memory: 128Mi }
{{- end }}
