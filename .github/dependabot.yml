# Every dependency is pinned to an exact version, so none is updated unless a pull request does it.
version: 2
updates:
  - package-ecosystem: npm
    directory: /
    schedule: { interval: weekly }
    versioning-strategy: increase
    # A poisoned release is usually withdrawn within days. Security updates do not wait.
    cooldown: { default-days: 7 }
    groups:
      aws: { patterns: ['@aws-sdk/*'] }
      peculiar: { patterns: ['@peculiar/*'] }
      sigstore: { patterns: ['@sigstore/*'] }
      development: { dependency-type: development }
    ignore:
      # @sigstore/mock needs version 2, and the ASN.1 packages must share one copy of their schema library with it.
      - { dependency-name: '@peculiar/*', update-types: ['version-update:semver-major'] }
      # The major version of Node.js changes together with the Dockerfile and `engines`.
      - { dependency-name: node, update-types: ['version-update:semver-major'] }
      - { dependency-name: '@types/node', update-types: ['version-update:semver-major'] }
      # typescript-eslint supports TypeScript only up to version 6.
      - { dependency-name: typescript, update-types: ['version-update:semver-major'] }

  - package-ecosystem: github-actions
    directory: /
    schedule: { interval: monthly }
    groups:
      actions: { patterns: ['*'] }

  # The tools that the end-to-end suite runs.
  - package-ecosystem: gomod
    directories: ['/test/tools/*']
    schedule: { interval: monthly }
    groups:
      go-tools: { patterns: ['*'] }

  - package-ecosystem: pip
    directory: /test/tools/python
    schedule: { interval: monthly }
    groups:
      python-tools: { patterns: ['*'] }
