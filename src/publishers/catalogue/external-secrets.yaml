title: External Secrets
readOn: '2026-12'
sources:
  - external-secrets/external-secrets@cc5bfbc22 docs/guides/security-best-practices.md
note: CI builds and rebuilds come from another workflow, and do not pass.
images:
  - scopes:
      - ghcr.io/external-secrets/external-secrets
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subject: https://github.com/external-secrets/external-secrets/.github/workflows/release.yml@refs/heads/main
