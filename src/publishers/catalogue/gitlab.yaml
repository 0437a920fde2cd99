title: GitLab
readOn: '2026-12'
sources:
  - nobidev/gitlab-charts@2990f53e doc/installation/verify_cng_images.md
note: The source is a mirror of GitLab's chart.
images:
  - scopes:
      - registry.gitlab.com/gitlab-org/build/cng
    missing: Its cosign key is at https://charts.gitlab.io/cosign.pub.
