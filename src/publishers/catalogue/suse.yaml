title: SUSE and Rancher
readOn: '2026-12'
sources:
  - SUSE/doc-unversioned@ee054de container-guide/concepts/containers-verify.xml
  - rancherlabs/slsactl@5e76168 pkg/internal/
images:
  - scopes:
      - registry.suse.com
    missing: Its cosign key is at https://ftp.suse.com/pub/projects/security/keys/container-key.pem.
  - scopes:
      - dp.apps.rancher.io
    missing: Its cosign key is at https://apps.rancher.io/ap-pubkey.pem.
