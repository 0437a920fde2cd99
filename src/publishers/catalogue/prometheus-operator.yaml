title: Prometheus Operator
readOn: '2026-12'
sources:
  - prometheus-operator/prometheus-operator@6adcebc50 scripts/push-docker-image.sh
note: Releases before v0.64.0, and builds of main, are unsigned.
images:
  - scopes:
      - quay.io/prometheus-operator/prometheus-operator
      - quay.io/prometheus-operator/prometheus-config-reloader
      - quay.io/prometheus-operator/admission-webhook
      - ghcr.io/prometheus-operator/prometheus-operator
      - ghcr.io/prometheus-operator/prometheus-config-reloader
      - ghcr.io/prometheus-operator/admission-webhook
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/prometheus-operator/prometheus-operator/\.github/workflows/publish\.yaml@refs/tags/v.+
