title: Grafana
readOn: '2026-12'
sources:
  - grafana/alloy#6454
  - grafana/shared-workflows@2e3743a1 .github/workflows/sign-and-attest.md
images:
  - scopes:
      - docker.io/grafana
    unsigned: >-
      In June 2026 none of its products signed. It has had a shared signing workflow since July 2026, so newer
      releases may.
