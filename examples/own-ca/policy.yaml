# A certificate from your own CA, or else the vendor's key together with a user other than root.
default:
  - type: reject
transports:
  docker:
    registry.example.com/team/app-*:
      - type: anyOf
        of:
          - type: cosignSigned
            pki:
              caRootsPath: ca.pem
              subjectEmail: ci@example.com
          - type: allOf
            of:
              - type: cosignSigned
                keyPath: vendor.pub
              - type: nonRootUser
