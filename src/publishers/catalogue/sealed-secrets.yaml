title: Sealed Secrets
readOn: '2026-12'
sources:
  - bitnami/sealed-secrets@de72a97b README.md
  - bitnami/sealed-secrets@de72a97b .github/workflows/cosign.pub
images:
  - scopes:
      - docker.io/bitnami/sealed-secrets-controller
      - ghcr.io/bitnami/sealed-secrets-controller
      - ghcr.io/bitnami-labs/sealed-secrets-controller
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyPath: sealed-secrets.pub
          signatureRepository: ghcr.io/bitnami/sealed-secrets-controller/signs
      - basis: documented
        retired: releases before June 2026
        requirement:
          type: cosignSigned
          keyPath: sealed-secrets.pub
          signatureRepository: ghcr.io/bitnami-labs/sealed-secrets-controller/signs
  - scopes:
      - docker.io/bitnami/sealed-secrets-kubeseal
      - ghcr.io/bitnami/sealed-secrets-kubeseal
      - ghcr.io/bitnami-labs/sealed-secrets-kubeseal
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyPath: sealed-secrets.pub
          signatureRepository: ghcr.io/bitnami/sealed-secrets-kubeseal/signs
      - basis: documented
        retired: releases before June 2026
        requirement:
          type: cosignSigned
          keyPath: sealed-secrets.pub
          signatureRepository: ghcr.io/bitnami-labs/sealed-secrets-kubeseal/signs
