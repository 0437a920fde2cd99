title: Grafana Operator
readOn: '2026-12'
sources:
  - grafana/grafana-operator@60d3ebd2 .github/workflows/release.yaml
note: >-
  There is no signature, only provenance, and only for amd64 and arm64. If the image has more platforms, list those of
  your nodes under platforms in countersign.yaml.
images:
  - scopes:
      - ghcr.io/grafana/grafana-operator
    signers:
      - basis: derived
        requirement:
          type: attested
          predicateType: slsaprovenance1
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/grafana/grafana-operator/\.github/workflows/release\.yaml@refs/tags/v5\..+
