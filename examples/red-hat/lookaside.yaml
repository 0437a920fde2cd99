docker:
  registry.access.redhat.com:
    lookaside: https://access.redhat.com/webassets/docker/content/sigstore
  registry.redhat.io:
    lookaside: https://registry.redhat.io/containers/sigstore
