title: Bitnami
readOn: '2026-12'
sources:
  - bitnami/containers@09b25dcd README.md
images:
  - scopes:
      - docker.io/bitnami
    missing: It has announced Notation signatures. Ask it for the root and the subject that it uses today.
