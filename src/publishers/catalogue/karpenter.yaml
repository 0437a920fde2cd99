title: Karpenter
readOn: '2026-12'
sources:
  - aws/karpenter-provider-aws@1d927085d hack/release/common.sh
  - >-
    aws/karpenter-provider-aws@1d927085d
    website/content/en/preview/getting-started/getting-started-with-karpenter/_index.md
images:
  - scopes:
      - public.ecr.aws/karpenter/controller
    signers:
      - basis: documented
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/aws/karpenter-provider-aws/\.github/workflows/release\.yaml@refs/tags/v.+
      - basis: third-party
        retired: releases from the repository aws/karpenter
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subject: https://github.com/aws/karpenter/.github/workflows/stable-release.yml@refs/heads/main
