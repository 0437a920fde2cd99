title: KEDA
readOn: '2026-12'
sources:
  - kedacore/keda@8b4f083ca .github/workflows/release-build.yml
note: Releases before v2.6.0 are unsigned.
images:
  - scopes:
      - ghcr.io/kedacore/keda
      - ghcr.io/kedacore/keda-metrics-apiserver
      - ghcr.io/kedacore/keda-admission-webhooks
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/kedacore/keda/\.github/workflows/release-build\.yml@refs/tags/v.+
