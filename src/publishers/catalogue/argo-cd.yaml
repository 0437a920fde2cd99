title: Argo CD
readOn: '2026-12'
sources:
  - argoproj/argo-cd@37ee0097cf docs/operator-manual/signed-release-assets.md
note: Releases before v2.7.0 do not have this signature.
images:
  - scopes:
      - quay.io/argoproj/argocd
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/argoproj/argo-cd/\.github/workflows/image-reuse\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: argoproj/argo-cd
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
