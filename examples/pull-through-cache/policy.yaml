# The cache serves the vendor's images, but not their signatures. For registry.example.com/hub/vendor/app, those are read
# from docker.io/vendor/app.
default:
  - type: reject
transports:
  docker:
    registry.example.com/hub/vendor:
      - type: cosignSigned
        keyPath: vendor.pub
        signatureRepository: docker.io/vendor/*
