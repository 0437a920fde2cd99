title: Linkerd
readOn: '2026-12'
sources:
  - linkerd/linkerd2@b24cd4059 .github/workflows/release.yml
note: >-
  Only edge releases from edge-22.5.3 on are covered, and not Buoyant's builds. It is not known whether cr.l5d.io
  serves the signatures.
images:
  - scopes:
      - ghcr.io/linkerd/controller
      - ghcr.io/linkerd/debug
      - ghcr.io/linkerd/metrics-api
      - ghcr.io/linkerd/proxy
      - ghcr.io/linkerd/tap
      - ghcr.io/linkerd/web
      - cr.l5d.io/linkerd/controller
      - cr.l5d.io/linkerd/debug
      - cr.l5d.io/linkerd/metrics-api
      - cr.l5d.io/linkerd/proxy
      - cr.l5d.io/linkerd/tap
      - cr.l5d.io/linkerd/web
    releaseTags: edge-[0-9.]+
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/linkerd/linkerd2/\.github/workflows/release\.yml@refs/tags/edge-.+
