# Signed keyless by one workflow of one repository, and only when it ran for a release tag.
default:
  - type: reject
transports:
  docker:
    ghcr.io/example/app:
      - type: cosignSigned
        keyless:
          issuer: https://token.actions.githubusercontent.com
          subjectRegExp: https://github\.com/example/app/\.github/workflows/release\.yml@refs/tags/v.+
          extensions:
            sourceRepositoryURI: https://github.com/example/app
