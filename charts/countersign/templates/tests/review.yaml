apiVersion: v1
kind: Pod
metadata:
  {{- include "countersign.metadata" (list . "-test" (dict "app.kubernetes.io/component" "test")) | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "countersign.pod" . | nindent 2 }}
  containers:
    - name: review
      {{- include "countersign.container" . | nindent 6 }}
      command: [/nodejs/bin/node, --input-type=module, --eval]
      args:
        - |
          const host = {{ include "countersign.host" . | quote }};
          if (!(await fetch(`http://${host}:8080/readyz`)).ok) throw new Error('not ready');
          const metrics = await (await fetch(`http://${host}:8080/metrics`)).text();
          if (!/^countersign_webhook_active 1$/m.test(metrics)) throw new Error("no pod is being judged; the replicas' logs say why");
          // A new install enforces nothing yet, and a change of mode is a choice. A policy that has gone is a loss.
          if (/^countersign_enforcing_policy_missing 1$/m.test(metrics))
            throw new Error('an enforcing policy was deleted or lost its label, and none enforces now; see countersign status');
          if (/^countersign_enforcing_policies 0$/m.test(metrics)) console.log('No cluster policy enforces.');
          {{- if not .Values.tls.clientCA }}
          // A policy with no files must be refused, whatever the mode.
          const object = { metadata: { labels: { 'countersign.dev/policy': 'true' } } };
          const request = { uid: 'test', operation: 'CREATE', kind: { group: '', kind: 'ConfigMap' }, object };
          const post = { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify({ request }) };
          const { response } = await (await fetch(`https://${host}/validate`, post)).json();
          if (response.allowed !== false) throw new Error(`unexpected answer: ${JSON.stringify(response)}`);
          {{- end }}
          console.log('Countersign is ready.');
      env:
        - name: NODE_EXTRA_CA_CERTS
          value: /run/countersign/tls/ca.crt
      resources:
        requests: { cpu: 10m, memory: 64Mi }
        limits: { memory: 128Mi }
      volumeMounts:
        - name: ca
          mountPath: /run/countersign/tls
          readOnly: true
  volumes:
    - name: ca
      {{- if eq .Values.tls.source "secret" }}
      configMap:
        name: {{ include "countersign.name" . }}{{ include "countersign.caSuffix" . }}
      {{- else }}
      secret:
        secretName: {{ include "countersign.tlsSecret" . }}
        items:
          - { key: ca.crt, path: ca.crt }
      {{- end }}
