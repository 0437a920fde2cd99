title: OpenTelemetry Collector
readOn: '2026-12'
sources:
  - open-telemetry/opentelemetry-collector-releases@ceccc19d .github/workflows/
note: Releases before v0.95.0 are unsigned. Nightly builds do not pass.
images:
  - scopes:
      - docker.io/otel/opentelemetry-collector
      - docker.io/otel/opentelemetry-collector-contrib
      - docker.io/otel/opentelemetry-collector-k8s
      - docker.io/otel/opentelemetry-collector-otlp
      - docker.io/otel/opentelemetry-collector-ebpf-profiler
      - ghcr.io/open-telemetry/opentelemetry-collector-releases/opentelemetry-collector
      - ghcr.io/open-telemetry/opentelemetry-collector-releases/opentelemetry-collector-contrib
      - ghcr.io/open-telemetry/opentelemetry-collector-releases/opentelemetry-collector-k8s
      - ghcr.io/open-telemetry/opentelemetry-collector-releases/opentelemetry-collector-otlp
      - ghcr.io/open-telemetry/opentelemetry-collector-releases/opentelemetry-collector-ebpf-profiler
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/open-telemetry/opentelemetry-collector-releases/\.github/workflows/base-release\.yaml@refs/tags/v[0-9]+\.[0-9]+\.[0-9]+
            extensions:
              githubWorkflowRepository: open-telemetry/opentelemetry-collector-releases
            extensionRegExps:
              githubWorkflowRef: refs/tags/v[0-9]+\.[0-9]+\.[0-9]+
