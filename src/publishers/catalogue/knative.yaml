title: Knative
readOn: '2026-12'
sources:
  - knative/docs@de125bfad docs/versioned/reference/security/verifying-images.md
note: Nightly builds have another identity, and do not pass.
images:
  - scopes:
      - gcr.io/knative-releases
    sample: gcr.io/knative-releases/knative.dev/serving/cmd/controller
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://accounts.google.com
            subject: signer@knative-releases.iam.gserviceaccount.com
