title: Harbor
readOn: '2026-12'
sources:
  - goharbor/harbor#22578
  - goharbor/harbor#21089
images:
  - scopes:
      - docker.io/goharbor
    unsigned: It signs its installers, and not its images.
