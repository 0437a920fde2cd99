title: Falco
readOn: '2026-12'
sources:
  - falcosecurity/falco@13074749 .github/workflows/
  - falcosecurity/falcoctl@71a05e34 .github/workflows/
note: Falco is signed from 0.35.0 on.
images:
  - scopes:
      - docker.io/falcosecurity/falco
      - docker.io/falcosecurity/falco-driver-loader
      - public.ecr.aws/falcosecurity/falco
      - public.ecr.aws/falcosecurity/falco-driver-loader
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/falcosecurity/falco/\.github/workflows/reusable_publish_docker\.yaml@refs/tags/[0-9].+
            extensions:
              githubWorkflowRepository: falcosecurity/falco
            extensionRegExps:
              githubWorkflowRef: refs/tags/[0-9].+
  - scopes:
      - docker.io/falcosecurity/falcoctl
      - public.ecr.aws/falcosecurity/falcoctl
    signers:
      - basis: derived
        requirement:
          type: cosignSigned
          keyless:
            issuer: https://token.actions.githubusercontent.com
            subjectRegExp: https://github\.com/falcosecurity/falcoctl/\.github/workflows/docker-image\.yaml@refs/tags/v.+
            extensions:
              githubWorkflowRepository: falcosecurity/falcoctl
            extensionRegExps:
              githubWorkflowRef: refs/tags/v.+
