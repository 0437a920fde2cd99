title: NVIDIA
readOn: '2026-12'
sources:
  - third parties, citing docs.nvidia.com/ngc/latest/ngc-catalog-user-guide.html
images:
  - scopes:
      - nvcr.io
    missing: >-
      Some images are said to be signed with the cosign key at
      https://api.ngc.nvidia.com/v2/catalog/containers/public-key.
