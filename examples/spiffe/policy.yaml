# The build signs with the certificate that your CA issued for its SPIFFE ID. That certificate must be valid now. If it is
# short-lived, sign with a timestamp, and add requireTimestamp and the authority's trustedRootPath.
default:
  - type: reject
transports:
  docker:
    registry.example.com/team:
      - type: cosignSigned
        pki:
          caRootsPath: ca.pem
          subjectURI: spiffe://example.com/ci
