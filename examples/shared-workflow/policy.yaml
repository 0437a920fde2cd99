# A shared workflow signs with the same subject whoever calls it. The extensions say who did, and from which ref.
default:
  - type: reject
transports:
  docker:
    ghcr.io/example:
      - type: cosignSigned
        keyless:
          issuer: https://token.actions.githubusercontent.com
          subjectRegExp: https://github\.com/example/workflows/\.github/workflows/sign\.yml@refs/tags/v.+
          extensionRegExps:
            sourceRepositoryURI: https://github\.com/example/[^/]+
            sourceRepositoryRef: refs/tags/v.+
