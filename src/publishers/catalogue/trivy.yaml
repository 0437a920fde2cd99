title: Trivy
readOn: '2026-12'
sources:
  - https://trivy.dev/docs/latest/getting-started/signature-verification
  - GHSA-69fq-xp46-6x23
  - aquasecurity/trivy-operator@1006872c .goreleaser.yaml
note: >-
  The guide names this workflow for release files, and takes any workflow for images.
images:
  - scopes:
      - docker.io/aquasec/trivy
    rejects:
      - digest: sha256:27f446230c60bbf0b70e008db798bd4f33b7826f9f76f756606f5417100beef3
        reason: Trivy 0.69.4 is malicious, although the real pipeline signed it (GHSA-69fq-xp46-6x23)
      - tag: 0.69.5
        reason: Trivy 0.69.5 was pushed straight to Docker Hub, by no workflow (GHSA-69fq-xp46-6x23)
      - tag: 0.69.6
        reason: Trivy 0.69.6 was pushed straight to Docker Hub, by no workflow (GHSA-69fq-xp46-6x23)
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/aquasecurity/trivy/\.github/workflows/reusable-release\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: aquasecurity/trivy
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
  - scopes:
      - ghcr.io/aquasecurity/trivy
    rejects:
      - digest: sha256:27f446230c60bbf0b70e008db798bd4f33b7826f9f76f756606f5417100beef3
        reason: Trivy 0.69.4 is malicious, although the real pipeline signed it (GHSA-69fq-xp46-6x23)
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/aquasecurity/trivy/\.github/workflows/reusable-release\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: aquasecurity/trivy
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
  - scopes:
      - mirror.gcr.io/aquasec/trivy
    rejects:
      - digest: sha256:27f446230c60bbf0b70e008db798bd4f33b7826f9f76f756606f5417100beef3
        reason: Trivy 0.69.4 is malicious, although the real pipeline signed it (GHSA-69fq-xp46-6x23)
      - tag: 0.69.5
        reason: Trivy 0.69.5 was pushed straight to Docker Hub, by no workflow (GHSA-69fq-xp46-6x23)
      - tag: 0.69.6
        reason: Trivy 0.69.6 was pushed straight to Docker Hub, by no workflow (GHSA-69fq-xp46-6x23)
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          signatureRepository: docker.io/aquasec/trivy
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/aquasecurity/trivy/\.github/workflows/reusable-release\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: aquasecurity/trivy
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
  - scopes:
      - docker.io/aquasec/trivy-operator
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/aquasecurity/trivy-operator/\.github/workflows/release\.yaml@refs/tags/v.+
  - scopes:
      - mirror.gcr.io/aquasec/trivy-operator
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          signatureRepository: docker.io/aquasec/trivy-operator
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/aquasecurity/trivy-operator/\.github/workflows/release\.yaml@refs/tags/v.+
