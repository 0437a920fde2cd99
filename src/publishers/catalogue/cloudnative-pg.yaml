title: CloudNativePG
readOn: '2026-12'
sources:
  - cloudnative-pg/cloudnative-pg@a95a534db docs/src/
  - cloudnative-pg/postgres-containers@a949ae58 .github/workflows/
note: The operator is signed from the late patches of 1.24 and 1.25 on.
images:
  - scopes:
      - ghcr.io/cloudnative-pg/cloudnative-pg
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/cloudnative-pg/cloudnative-pg/\.github/workflows/release-publish\.yml@refs/tags/v.+
  - scopes:
      - ghcr.io/cloudnative-pg/postgresql
    releaseTags: '[0-9]+\.[0-9]+'
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/cloudnative-pg/postgres-containers/\.github/workflows/bake_targets\.yml@refs/(heads|tags)/.+
            extensions:
              githubWorkflowRepository: cloudnative-pg/postgres-containers
            extensionRegExps:
              githubWorkflowRef: refs/(heads|tags)/.+
              githubWorkflowTrigger: push|schedule|workflow_dispatch
