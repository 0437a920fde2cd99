# The newest scan must be under a week old and have no critical finding with a fix. An older, clean scan does not help.
default:
  - type: reject
transports:
  docker:
    registry.example.com/team:
      - type: attested
        predicateType: vuln
        keyless:
          # Either of two EKS clusters. Name your own in full: anyone can make a cluster with this subject.
          issuerRegExp: https://oidc\.eks\.eu-west-1\.amazonaws\.com/id/(0123456789ABCDEF|FEDCBA9876543210)
          subject: https://kubernetes.io/namespaces/scans/serviceaccounts/scanner
        requireTimestamp: true
        select: newest
        conditions:
          - expression: now - timestamp(predicate.metadata.scanFinishedOn) < duration('168h')
            message: the scan is more than a week old
          - expression: "!findings.exists(f, f.severity == 'critical' && f.hasFix)"
            message: the scan has a critical finding that can be fixed
