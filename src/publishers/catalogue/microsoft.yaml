title: Microsoft
readOn: '2026-12'
sources:
  - dotnet/dotnet-docker@3ed00b611c documentation/image-signatures.md
images:
  - scopes:
      - mcr.microsoft.com/dotnet
    missing: >-
      It signs with Notation. Get "Microsoft Supply Chain RSA Root CA 2022" (SHA-256
      23ffe2b8bdb9a1711515d4cffda04bc7f793d513c76c243f1020507d8669b7db) and, for the timestamps, "Microsoft Root
      Certificate Authority 2010" from www.microsoft.com.
