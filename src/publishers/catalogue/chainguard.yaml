title: Chainguard
readOn: '2026-12'
sources:
  - >-
    chainguard-dev/edu@08c15e651
    content/chainguard/containers/how-to-use/verifying-chainguard-images-and-metadata-signatures-with-cosign/index.md
note: Each customer's own cgr.dev/ORG has identities of its own, which this entry does not cover.
images:
  - scopes:
      - cgr.dev/chainguard
    sample: cgr.dev/chainguard/static
    releaseTags: latest
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subject: https://github.com/chainguard-images/images/.github/workflows/release.yaml@refs/heads/main
