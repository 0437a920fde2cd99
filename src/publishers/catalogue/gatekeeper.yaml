title: Gatekeeper
readOn: '2026-12'
sources:
  - open-policy-agent/gatekeeper@dd8507eb97 .github/workflows/release.yaml
images:
  - scopes:
      - docker.io/openpolicyagent/gatekeeper
      - docker.io/openpolicyagent/gatekeeper-crds
    unsigned: Its builds have attestations, but nobody signs them.
