title: Envoy Gateway
readOn: '2026-12'
sources:
  - https://gateway.envoyproxy.io/latest/install/verify-images/
note: >-
  The source is the guide for the development version and names no first release, so released images may be unsigned.
images:
  - scopes:
      - docker.io/envoyproxy/gateway
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/envoyproxy/gateway/\.github/workflows/release\.yaml@refs/tags/v.+
