title: Crossplane
readOn: '2026-12'
sources:
  - crossplane/crossplane@2d040d2da
images:
  - scopes:
      - xpkg.crossplane.io/crossplane/crossplane
      - xpkg.upbound.io/crossplane/crossplane
      - docker.io/crossplane/crossplane
    unsigned: No signing step was found.
