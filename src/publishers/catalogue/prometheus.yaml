title: Prometheus
readOn: '2026-12'
sources:
  - prometheus/promci@89b1d49
  - prometheus/node_exporter@a7dcc3a0
images:
  - scopes:
      - quay.io/prometheus
      - docker.io/prom
    unsigned: Its release tooling has no signing step.
