title: Elastic
readOn: '2026-12'
sources:
  - docker-library/elasticsearch#206
images:
  - scopes:
      - docker.elastic.co
      - docker.io/elastic
    missing: From 8.8.0 on it signs with the cosign key at https://artifacts.elastic.co/cosign.pub.
