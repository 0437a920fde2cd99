title: Rook
readOn: '2026-12'
sources:
  - rook/rook@d0c3b9ce6 build/release/Makefile
note: Releases before v1.19.0 are unsigned.
images:
  - scopes:
      - docker.io/rook/ceph
      - quay.io/rook/ceph
      - ghcr.io/rook/ceph
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/rook/rook/\.github/workflows/push-build\.yaml@refs/tags/v.+
