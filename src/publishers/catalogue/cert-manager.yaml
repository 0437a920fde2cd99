title: cert-manager
readOn: '2026-12'
sources:
  - cert-manager/website@776e5dba content/docs/installation/code-signing.md
  - cert-manager/website@776e5dba public/public-keys/cert-manager-pubkey-2021-09-20.pem
  - cert-manager/trust-manager@fc1b53d make/
note: Releases of cert-manager before v1.8.0 are unsigned.
images:
  - scopes:
      - quay.io/jetstack/cert-manager-controller
      - quay.io/jetstack/cert-manager-webhook
      - quay.io/jetstack/cert-manager-cainjector
      - quay.io/jetstack/cert-manager-acmesolver
      - quay.io/jetstack/cert-manager-startupapicheck
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyPath: cert-manager.pub
  - scopes:
      - quay.io/jetstack/trust-manager
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/cert-manager/trust-manager/\.github/workflows/release\.yaml@refs/tags/v.+
