title: MetalLB
readOn: '2026-12'
sources:
  - metallb/metallb@7938d3f89 .github/workflows/publish.yaml
images:
  - scopes:
      - quay.io/metallb/controller
      - quay.io/metallb/speaker
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/metallb/metallb/\.github/workflows/publish\.yaml@refs/tags/v.+
