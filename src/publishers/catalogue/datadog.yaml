title: Datadog
readOn: '2026-12'
sources:
  - DataDog/datadog-agent#43665
  - DataDog/datadog-operator@55db53165 .gitlab-ci.yml
images:
  - scopes:
      - gcr.io/datadoghq
      - docker.io/datadog
      - public.ecr.aws/datadog
    unsigned: It stopped signing in December 2025.
