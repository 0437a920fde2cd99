# What to do with an image that fails verification: enforce refuses it, warn admits it with a warning, and audit admits
# it and records the failure.
mode: enforce
# Required. The content of policy.json, as YAML values or as text: --set-file policy=policy.json
policy: null
# The other settings of countersign.yaml, such as exceptions, onError and platforms.
settings: {}
# Files for the policy (keys, registries.d), by file name: --set-file 'files.release\.gpg=release.gpg'
files: {}
# Like files, but base64-encoded. Use this for binary files, which --reuse-values would corrupt.
base64Files: {}
