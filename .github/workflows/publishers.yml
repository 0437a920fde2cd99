# Publishers rename workflows and rotate keys without telling anyone. This finds the entries that no longer fit.
name: Publishers

on:
  schedule:
    - cron: '17 5 * * 1'
  workflow_dispatch:

permissions:
  contents: read

jobs:
  newest-releases:
    # The runner's image has skopeo, which lists the tags.
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-node@v5
        with:
          node-version: 24
      - run: npm ci
      - name: Try each entry on its publisher's newest release
        shell: bash
        env:
          # Optional: a containers auth.json, for the registries that need a login.
          LOGINS: ${{ secrets.PUBLISHER_LOGINS }}
        run: |
          if [ -n "$LOGINS" ]; then
            export REGISTRY_AUTH_FILE="$RUNNER_TEMP/auth.json"
            printf '%s' "$LOGINS" > "$REGISTRY_AUTH_FILE"
          fi
          node test/publishers/newest-releases.ts | tee -a "$GITHUB_STEP_SUMMARY"
