title: Docker Hardened Images
readOn: '2026-12'
sources:
  - docker-hardened-images/keyring@d6b11e0 README.md
  - docker-hardened-images/keyring@d6b11e0 publickey/
note: The registry needs a login. Its attestations need signedManifests.
images:
  - scopes:
      - dhi.io
    sample: dhi.io/python
    releaseTags: '[0-9]+\.[0-9]+'
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyPath: docker-hardened-2.pub
      - basis: documented
        retired: images from before the second key
        requirement:
          type: cosignSigned
          keyPath: docker-hardened-1.pub
