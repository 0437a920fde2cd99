title: distroless
readOn: '2026-12'
sources:
  - GoogleContainerTools/distroless@cd080764 README.md
images:
  - scopes:
      - gcr.io/distroless
    sample: gcr.io/distroless/static
    releaseTags: latest
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://accounts.google.com
            subject: keyless@distroless.iam.gserviceaccount.com
