title: Velero
readOn: '2026-12'
sources:
  - vmware-tanzu/velero@d30d389b5
images:
  - scopes:
      - docker.io/velero
    unsigned: No signing step was found.
