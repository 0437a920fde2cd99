# The team's images must carry a cosign signature by the CI key, in either of cosign's formats.
default:
  - type: reject
transports:
  docker:
    registry.example.com/team:
      - type: cosignSigned
        keyPath: cosign.pub
      - type: tagNotIn
        tags: [latest]
