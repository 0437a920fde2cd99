title: Istio
readOn: '2026-12'
sources:
  - istio/istio.io@d677ca35 static/misc/istio-key-v2.pub
  - istio/release-builder@f7799ccf pkg/publish/docker.go
note: >-
  This key signs from 1.31.1 on, and has not been compared with https://istio.io/misc/istio-key-v2.pub. Earlier
  releases need https://istio.io/misc/istio-key.pub, which you can give with --key.
images:
  - scopes:
      - docker.io/istio
    sample: docker.io/istio/pilot
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyPath: istio-2.pub
