title: Dex
readOn: '2026-12'
sources:
  - dexidp/dex@ab64ed77 .github/workflows/artifacts.yaml
images:
  - scopes:
      - ghcr.io/dexidp/dex
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/dexidp/dex/\.github/workflows/artifacts\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: dexidp/dex
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
  - scopes:
      - docker.io/dexidp/dex
    unsigned: Only the copy at ghcr.io/dexidp/dex is signed.
