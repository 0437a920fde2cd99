title: Argo Workflows
readOn: '2026-12'
sources:
  - argoproj/argo-workflows@f016ad89eb cosign.pub
  - argoproj/argo-workflows@f016ad89eb .github/workflows/release.yaml
note: >-
  The key dates from v3.4.5, and no page confirms it. Each release attaches the key in use as
  argo-workflows-cosign.pub.
images:
  - scopes:
      - quay.io/argoproj/workflow-controller
      - quay.io/argoproj/argoexec
      - quay.io/argoproj/argocli
      - quay.io/argoproj/argo-workflows-crdinstaller
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyPath: argo-workflows.pub
