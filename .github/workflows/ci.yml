name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    # The end-to-end suite uses Debian's packages, and runs a kubelet in namespaces of its own.
    container:
      image: golang:1.26-bookworm
      # containerd cannot lay its overlays over the container's own, so scratch files go to a volume.
      options: --privileged --volume /tmp
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # The suite upgrades from the first release, which it builds from history.
          fetch-depth: 0
      - uses: actions/setup-node@v5
        with:
          node-version: 24
      - uses: actions/cache@v4
        with:
          path: ~/.cache/countersign-e2e/tools
          key: tools-${{ hashFiles('test/tools/**') }}
      - run: git config --global --add safe.directory "$PWD"
      - run: bash .ci/run
