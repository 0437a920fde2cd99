# GitHub's build provenance must show that the image was built from one repository, on GitHub's own runners.
default:
  - type: reject
transports:
  docker:
    ghcr.io/example/app:
      - type: attested
        predicateType: slsaprovenance1
        keyless:
          issuer: https://token.actions.githubusercontent.com
          subjectRegExp: https://github\.com/example/app/\.github/workflows/.+
          extensions:
            sourceRepositoryURI: https://github.com/example/app
            runnerEnvironment: github-hosted
        conditions:
          - expression: predicate.buildDefinition.externalParameters.workflow.repository == 'https://github.com/example/app'
            message: it was built from another repository
