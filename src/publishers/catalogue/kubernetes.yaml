title: Kubernetes
readOn: '2026-12'
sources:
  - kubernetes/website@0fbfc949 content/en/docs/tasks/administer-cluster/verify-signed-artifacts.md
  - kubernetes-sigs/promo-tools@63ddc9f7 docs/image-promotion.md
note: >-
  Subprojects share this identity, and were not checked one by one. Old releases are unsigned, and a few newer ones,
  such as 1.28.2, went out unsigned or under a wrong identity.
images:
  - scopes:
      - registry.k8s.io
    sample: registry.k8s.io/kube-apiserver
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://accounts.google.com
            subject: krel-trust@k8s-releng-prod.iam.gserviceaccount.com
