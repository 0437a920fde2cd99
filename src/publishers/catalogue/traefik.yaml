title: Traefik
readOn: '2026-12'
sources:
  - traefik/traefik-library-image@6973938
images:
  - scopes:
      - docker.io/library/traefik
    unsigned: It is a Docker official image, and its build has no signing step.
