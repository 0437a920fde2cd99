title: Red Hat
readOn: '2026-12'
sources:
  - openshift/cluster-update-keys@3b5c59c keys/verifier-public-key-redhat-release
  - openshift/cluster-update-keys@3b5c59c manifests.rhel/0000_90_openshift-cluster-image-policy.yaml
  - stackrox/stackrox@15a9a79b pkg/signatures/bundle.json
note: >-
  The GPG key is Red Hat's release key 2, and the other its release key 3. The lookasides' addresses were not
  confirmed.
images:
  - scopes:
      - quay.io/openshift-release-dev/ocp-release
      - quay.io/openshift-release-dev/ocp-v4.0-art-dev
      - quay.io/openshift-release-dev/ocp-v5.0-art-dev
    releaseTags: '[0-9.]+-x86_64'
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyPath: red-hat-sigstore.pub
  - scopes:
      - registry.access.redhat.com
    sample: registry.access.redhat.com/ubi9/ubi-minimal
    releaseTags: latest
    signers:
      - basis: documented
        lookaside: https://access.redhat.com/webassets/docker/content/sigstore
        requirement:
          type: signedBy
          keyType: GPGKeys
          keyPath: red-hat.gpg
      - basis: third-party
        requirement:
          type: cosignSigned
          keyPath: red-hat-sigstore.pub
  - scopes:
      - registry.redhat.io
    sample: registry.redhat.io/ubi9/ubi-minimal
    releaseTags: latest
    signers:
      - basis: documented
        lookaside: https://registry.redhat.io/containers/sigstore
        requirement:
          type: signedBy
          keyType: GPGKeys
          keyPath: red-hat.gpg
      - basis: third-party
        requirement:
          type: cosignSigned
          keyPath: red-hat-sigstore.pub
