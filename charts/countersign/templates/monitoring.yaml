{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "countersign.metadata" (list . "" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "countersign.instanceLabels" . | nindent 6 }}
  endpoints:
    - port: ops
      interval: {{ .Values.serviceMonitor.interval }}
{{- end }}
{{- if .Values.alerts.enabled }}
{{- $here := printf "namespace=%q" .Release.Namespace }}
{{- $soon := mul .Values.alerts.expiryDays 86400 }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "countersign.metadata" (list . "" .Values.alerts.labels) | nindent 2 }}
spec:
  groups:
    - name: countersign
      rules:
        - alert: CountersignInactive
          expr: (max(countersign_webhook_active{ {{- $here }}}) or vector(0)) < 1
          for: 5m
          labels: { severity: critical }
          annotations:
            summary: No replica is running, or the API server sends it no pods. The replicas' logs say why.
        - alert: CountersignEnforcementLost
          # The history tells a change of mode from an install that has never enforced.
          expr: max(countersign_enforcing_policies{ {{- $here }}}) == 0 and max(max_over_time(countersign_enforcing_policies{ {{- $here }}}[7d])) > 0 or max(countersign_enforcing_policy_missing{ {{- $here }}}) > 0
          for: 1m
          labels: { severity: critical }
          annotations:
            summary: No cluster policy enforces any more. See countersign status, and the EnforcementStopped Events.
        - alert: CountersignPolicyStoppedEnforcing
          expr: max by (cause) (increase(countersign_enforcement_losses_total{ {{- $here }}}[1h])) > 0
          labels: { severity: warning }
          annotations:
            summary: A cluster policy was deleted, unlabelled or given another mode. The replicas' logs say which, and who did it.
        - alert: CountersignBreakGlassOpen
          expr: max by (for_namespace, reason) (countersign_break_glass_info{ {{- $here }}}) > 0
          labels: { severity: warning }
          annotations:
            summary: {{ `'A break-glass is open in {{ $labels.for_namespace }}: {{ $labels.reason }}'` }}
        - alert: CountersignBreakGlassActivity
          # Counters catch a break-glass that was opened, used and ended between two scrapes.
          expr: sum by (event) (increase(countersign_break_glass_total{ {{- $here }}}[15m])) > 0
          labels: { severity: warning }
          annotations:
            summary: {{ `'A break-glass was {{ $labels.event }}. The BreakGlassOpened and BreakGlassUsed Events give the reason.'` }}
        - alert: CountersignExceptionEnding
          expr: max by (policy) (countersign_exceptions_ending{ {{- $here }}}) > 0
          for: 15m
          labels: { severity: info }
          annotations:
            summary: An exception lapses within seven days, and its images will then be refused. countersign status lists it.
        {{- $verified := "max(countersign_audit_workloads{%[1]s, coverage=\"verified\"}%[2]s) / sum(max by (coverage) (countersign_audit_workloads{%[1]s}%[2]s))" }}
        - alert: CountersignCoverageDropped
          expr: {{ printf $verified $here " offset 1d" }} - {{ printf $verified $here "" }} > {{ default 10 .Values.alerts.coverageDropPercent | int }} / 100
          for: 15m
          labels: { severity: warning }
          annotations:
            summary: A smaller share of the workloads is verified than a day ago. The audit's report shows where.
        - alert: CountersignBanChecksFailing
          expr: sum(increase(countersign_ban_checks_failed_total{ {{- $here }}}[15m])) > 0
          labels: { severity: warning }
          annotations:
            summary: Images are admitted without a check against the bans, since their look-up fails. The decision log names them.
        - alert: CountersignDenialSpike
          expr: sum(increase(countersign_decisions_total{ {{- $here }}, mode="enforce", verdict!="allow"}[5m])) > {{ .Values.alerts.denialThreshold | int }}
          labels: { severity: warning }
          annotations:
            summary: Enforcing policies are refusing many images. The decision log names them.
        - alert: CountersignPolicyStale
          expr: max(countersign_policy_watch_age_seconds{ {{- $here }}}) > 120
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: A replica cannot reach the API server, and serves the policies that it last saw.
        - alert: CountersignPolicyInvalid
          expr: max by (state) (countersign_policies{ {{- $here }}, state!="valid"}) > 0
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: A policy does not load, and a replica that restarts will deny under it. See the InvalidPolicy Events.
        - alert: CountersignTrustLapsed
          expr: max(countersign_audit_running_workloads{ {{- $here }}, verdict="deny"}) > 0
          labels: { severity: warning }
          annotations:
            summary: A workload runs an image that is now denied, and cannot replace its pods. See the ImageNoLongerTrusted Events.
        - alert: CountersignAuditFailed
          expr: max(countersign_audit_failed{ {{- $here }}}) > 0
          for: 15m
          labels: { severity: warning }
          annotations:
            summary: The last audit failed. Its job's log says why.
        - alert: CountersignAuditOverdue
          expr: min(countersign_audit_age_seconds{ {{- $here }}}) > {{ mul (default 26 .Values.alerts.auditOverdueHours) 3600 }}
          labels: { severity: warning }
          annotations:
            summary: No audit has finished for a long time, so receipts run out and lapsed trust goes unseen.
        - alert: CountersignReceiptsFailing
          expr: sum by (cause) (increase(countersign_receipt_failures_total{ {{- $here }}}[10m])) > 0
          for: 15m
          labels: { severity: warning }
          annotations:
            summary: Receipts cannot be written, or their store is full, so a registry outage could cost workloads their pods.
        - alert: CountersignKeyExpiring
          expr: min by (policy) (countersign_key_expiry_seconds{ {{- $here }}}) < {{ $soon }}
          for: 15m
          labels: { severity: warning }
          annotations:
            summary: A GPG key is about to expire, and will then verify nothing.
        - alert: CountersignKeyUnread
          expr: max by (state) (countersign_key_refs{ {{- $here }}, state!="current"}) > 0
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: A key that a keyRef names cannot be read, or is disabled. The replicas' logs name it.
        - alert: CountersignCertificateExpiring
          expr: min(countersign_certificate_expiry_seconds{ {{- $here }}}) < {{ $soon }}
          for: 15m
          labels: { severity: critical }
          annotations:
            summary: The serving certificate is about to expire, and no pod will then be admitted.
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "countersign.metadata" (list . "-dashboard" .Values.dashboard.labels) | nindent 2 }}
data:
  countersign.json: |
    {{- .Files.Get "dashboards/countersign.json" | nindent 4 }}
{{- end }}
