title: Calico
readOn: '2026-12'
sources:
  - tigera/operator@40788b9b6
images:
  - scopes:
      - docker.io/calico
      - quay.io/calico
      - quay.io/tigera
    unsigned: Its operator has no signing step. Calico's main repository was not read.
