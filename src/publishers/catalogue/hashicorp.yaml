title: HashiCorp
readOn: '2026-12'
sources:
  - hashicorp/actions-docker-build@e028f0f
  - hashicorp/vault-k8s@fbc5b1f
images:
  - scopes:
      - docker.io/hashicorp
    unsigned: Its image builds have no signing step. Its later release steps were not seen.
