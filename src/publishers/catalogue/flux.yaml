title: Flux
readOn: '2026-12'
sources:
  - fluxcd/source-controller@39b711b1 .github/workflows/
  - fluxcd/flux2@da2d22d3 .github/workflows/
  - fluxcd/gha-workflows@18f4f3c .github/workflows/
note: >-
  Only source-controller's workflows were read. The other controllers are taken to call the same shared workflow, and
  their releases from before it are not covered.
images:
  - scopes:
      - ghcr.io/fluxcd/source-controller
      - docker.io/fluxcd/source-controller
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/fluxcd/gha-workflows/\.github/workflows/controller-release\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: fluxcd/source-controller
              githubWorkflowTrigger: push
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
      - basis: derived
        retired: v0.21.0 to v1.7.0
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/fluxcd/source-controller/\.github/workflows/release\.yml@refs/tags/v.+
  - scopes:
      - ghcr.io/fluxcd/kustomize-controller
      - docker.io/fluxcd/kustomize-controller
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/fluxcd/gha-workflows/\.github/workflows/controller-release\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: fluxcd/kustomize-controller
              githubWorkflowTrigger: push
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
  - scopes:
      - ghcr.io/fluxcd/helm-controller
      - docker.io/fluxcd/helm-controller
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/fluxcd/gha-workflows/\.github/workflows/controller-release\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: fluxcd/helm-controller
              githubWorkflowTrigger: push
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
  - scopes:
      - ghcr.io/fluxcd/notification-controller
      - docker.io/fluxcd/notification-controller
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/fluxcd/gha-workflows/\.github/workflows/controller-release\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: fluxcd/notification-controller
              githubWorkflowTrigger: push
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
  - scopes:
      - ghcr.io/fluxcd/image-reflector-controller
      - docker.io/fluxcd/image-reflector-controller
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/fluxcd/gha-workflows/\.github/workflows/controller-release\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: fluxcd/image-reflector-controller
              githubWorkflowTrigger: push
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
  - scopes:
      - ghcr.io/fluxcd/image-automation-controller
      - docker.io/fluxcd/image-automation-controller
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/fluxcd/gha-workflows/\.github/workflows/controller-release\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: fluxcd/image-automation-controller
              githubWorkflowTrigger: push
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
  - scopes:
      - ghcr.io/fluxcd/flux-cli
      - docker.io/fluxcd/flux-cli
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/fluxcd/flux2/\.github/workflows/release\.yaml@refs/tags/v.+
