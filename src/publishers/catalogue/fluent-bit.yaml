title: Fluent Bit
readOn: '2026-12'
sources:
  - fluent/fluent-bit@d55459d49 .github/workflows/staging-release.yaml
  - fluent/fluent-bit-docs@f92ae080 installation/downloads/docker.md
note: >-
  Releases are started by hand, from a ref that no source names. From 1.9 on they are also signed with the key at
  https://packages.fluentbit.io/fluentbit-cosign.pub.
images:
  - scopes:
      - docker.io/fluent/fluent-bit
      - ghcr.io/fluent/fluent-bit
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/fluent/fluent-bit/\.github/workflows/staging-release\.yaml@refs/(heads|tags)/.+
