title: Argo Rollouts
readOn: '2026-12'
sources:
  - argoproj/argo-rollouts@9f8d111d8 docs/security/signed-release-assets.md
  - argoproj/argo-rollouts@9f8d111d8 .github/workflows/image-reuse.yaml
note: The signing workflow first appears in v1.6.0.
images:
  - scopes:
      - quay.io/argoproj/argo-rollouts
      - quay.io/argoproj/kubectl-argo-rollouts
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/argoproj/argo-rollouts/\.github/workflows/image-reuse\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: argoproj/argo-rollouts
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
