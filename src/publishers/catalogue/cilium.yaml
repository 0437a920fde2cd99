title: Cilium
readOn: '2026-12'
sources:
  - cilium/cilium@1a18b90c Documentation/configuration/verify-image-signatures.rst
  - cilium/proxy@7dfaf943 .github/workflows/
  - cilium/hubble-ui@cf05d865 .github/workflows/
note: >-
  Releases before 1.13 are unsigned. Cilium's guide also ties the certificate's tag to the image's, which a policy
  cannot say.
images:
  - scopes:
      - quay.io/cilium/cilium
      - quay.io/cilium/operator
      - quay.io/cilium/operator-aws
      - quay.io/cilium/operator-azure
      - quay.io/cilium/operator-alibabacloud
      - quay.io/cilium/operator-generic
      - quay.io/cilium/hubble-relay
      - quay.io/cilium/clustermesh-apiserver
      - quay.io/cilium/docker-plugin
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/cilium/cilium/\.github/workflows/build-images-releases\.yaml@refs/tags/v.+
  - scopes:
      - quay.io/cilium/cilium-envoy
    releaseTags: v[0-9.]+-[0-9]+-[0-9a-f]{40}
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/cilium/proxy/\.github/workflows/build-envoy-images-release-base\.yaml@refs/heads/(main|v[0-9]+\.[0-9]+)
            extensions:
              githubWorkflowRepository: cilium/proxy
            extensionRegExps:
              githubWorkflowRef: refs/heads/(main|v[0-9]+\.[0-9]+)
              githubWorkflowTrigger: push|schedule|workflow_dispatch
      - basis: derived
        retired: builds before December 2025
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/cilium/proxy/\.github/workflows/build-envoy-images-release\.yaml@refs/heads/(main|v[0-9]+\.[0-9]+)
  - scopes:
      - quay.io/cilium/hubble-ui
      - quay.io/cilium/hubble-ui-backend
    unsigned: Hubble UI's workflows have no signing step.
