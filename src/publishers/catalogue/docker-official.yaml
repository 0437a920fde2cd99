title: Docker official images
readOn: '2026-12'
sources:
  - https://docs.docker.com/engine/security/trust
  - docker/roadmap#562
images:
  - scopes:
      - docker.io/library
    unsigned: They have had only Docker Content Trust, whose server was to close on 2026-12-08.
