title: Longhorn
readOn: '2026-12'
sources:
  - longhorn/longhorn@bb2f2223
  - longhorn/longhorn-engine@5939910c
images:
  - scopes:
      - docker.io/longhornio
    unsigned: No signing step was found.
