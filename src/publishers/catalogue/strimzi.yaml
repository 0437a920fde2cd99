title: Strimzi
readOn: '2026-12'
sources:
  - strimzi/strimzi-kafka-operator@8541da1e33 README.md
  - strimzi/strimzi-kafka-operator@8541da1e33 development-docs/RELEASE.md
note: >-
  Strimzi's guide takes any workflow of its organisation. This entry takes only the two that release these images.
images:
  - scopes:
      - quay.io/strimzi/operator
      - quay.io/strimzi/kafka
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/strimzi/strimzi-kafka-operator/\.github/workflows/(release|cve-rebuild)\.yml@refs/heads/release-.+
      - basis: documented
        retired: '0.38.0 to 0.48'
        requirement:
          type: cosignSigned
          keyPath: strimzi.pub
