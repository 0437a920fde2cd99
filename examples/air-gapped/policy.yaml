# Pods keep the vendor's image names. registries.conf sends every request to the mirror, which holds the signatures too.
default:
  - type: reject
transports:
  docker:
    registry.vendor.example:
      - type: cosignSigned
        keyPath: vendor.pub
