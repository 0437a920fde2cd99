# Any two of the build, the tests and the release team must have signed. A signedBy entry could stand here too.
default:
  - type: reject
transports:
  docker:
    registry.example.com/team:
      - type: atLeast
        count: 2
        of:
          - type: cosignSigned
            keyPath: build.pub
          - type: cosignSigned
            keyPath: tests.pub
          - type: cosignSigned
            keyless:
              issuer: https://accounts.google.com
              subject: release@example.com
