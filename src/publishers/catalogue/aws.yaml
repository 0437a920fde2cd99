title: AWS
readOn: '2026-12'
sources:
  - aws/eks-anywhere@e15b8021 docs/content/en/docs/clustermgmt/verify-cluster-image.md
note: >-
  The source does not list the signed repositories, so the scope is a guess. Nothing was found for EKS's add-ons.
images:
  - scopes:
      - public.ecr.aws/eks-anywhere
    missing: >-
      EKS Anywhere signs with Notation through AWS Signer, from v0.19.0 on. Get AWS Signer's root, and compare the
      profile with
      arn:aws:signer:us-west-2:857151390494:/signing-profiles/notationimageSigningProfileECR_rGorpoAE4o0o.
