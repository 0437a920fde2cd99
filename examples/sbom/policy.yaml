# The image needs an SPDX SBOM from CI, and log4j-core must not be in it.
default:
  - type: reject
transports:
  docker:
    registry.example.com/team:
      - type: attested
        predicateType: spdxjson
        keyPath: cosign.pub
        conditions:
          - expression: "!predicate.packages.exists(p, p.name == 'log4j-core')"
            message: the image contains log4j-core
