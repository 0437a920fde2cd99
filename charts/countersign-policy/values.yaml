# docs/chart.md describes every value.

# enforce, warn or audit.
mode: enforce
# policy.json as values, or as text: --set-file policy=policy.json
policy: null
# The rest of countersign.yaml: exceptions, onError, platforms and so on.
settings: {}
# Keys and registries.d files by name, text or binary: --set-file 'files.release\.gpg=release.gpg'
files: {}
base64Files: {}
