title: Tekton
readOn: '2026-12'
sources:
  - tektoncd/chains@e44b60fe6 tekton.pub
  - tektoncd/plumbing@75051b80 docs/signing.md
note: >-
  The key dates from 2021, and has not been confirmed against a recent release. Nightly builds are keyless, and do not
  pass.
images:
  - scopes:
      - ghcr.io/tektoncd
    sample: ghcr.io/tektoncd/pipeline/controller-10a3e32792f33651396d02b6855a6e36
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyPath: tekton.pub
  - scopes:
      - gcr.io/tekton-releases
    sample: gcr.io/tekton-releases/github.com/tektoncd/pipeline/cmd/controller
    signers:
      - basis: third-party
        requirement:
          type: cosignSigned
          keyPath: tekton.pub
