title: Kyverno
readOn: '2026-12'
sources:
  - kyverno/website@7c0814a5 src/content/docs/docs/guides/security.md
  - kyverno/kyverno@111e07bbec .github/actions/image/publish/action.yaml
note: >-
  Signatures are kept in a repository of their own. It is not known whether newer bundles go there too, so both places
  count.
images:
  - scopes:
      - ghcr.io/kyverno/kyverno
      - ghcr.io/kyverno/kyvernopre
      - ghcr.io/kyverno/kyverno-cli
      - ghcr.io/kyverno/background-controller
      - ghcr.io/kyverno/cleanup-controller
      - ghcr.io/kyverno/reports-controller
      - ghcr.io/kyverno/readiness-checker
      - reg.kyverno.io/kyverno/kyverno
      - reg.kyverno.io/kyverno/kyvernopre
      - reg.kyverno.io/kyverno/kyverno-cli
      - reg.kyverno.io/kyverno/background-controller
      - reg.kyverno.io/kyverno/cleanup-controller
      - reg.kyverno.io/kyverno/reports-controller
      - reg.kyverno.io/kyverno/readiness-checker
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          signatureRepository: ghcr.io/kyverno/signatures
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/kyverno/kyverno/\.github/workflows/release\.yaml@refs/tags/v.+
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/kyverno/kyverno/\.github/workflows/release\.yaml@refs/tags/v.+
      - basis: third-party
        retired: early releases
        requirement:
          type: cosignSigned
          signatureRepository: ghcr.io/kyverno/signatures
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/kyverno/kyverno/\.github/workflows/reuse\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: kyverno/kyverno
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
