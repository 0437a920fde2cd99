# What happens to an image that fails: enforce refuses it, warn admits it with a warning, and audit admits it and records that.
mode: enforce
# Required: policy.json as values, or as text with --set-file policy=policy.json
policy: null
# The rest of countersign.yaml: exceptions, onError, platforms and so on.
settings: {}
# Keys and registries.d files by name: --set-file 'files.release\.gpg=release.gpg'
files: {}
# The same in base64. Use it for binary files, which --reuse-values would damage.
base64Files: {}
