# Docker Hardened Images keep their SBOM in a manifest of its own, and sign that manifest. Put Docker's key in docker.pub;
# `countersign policy publishers docker-hardened` prints it.
default:
  - type: reject
transports:
  docker:
    dhi.io:
      - type: cosignSigned
        keyPath: docker.pub
      - type: attested
        keyPath: docker.pub
        predicateType: cyclonedx
        signedManifests: true
