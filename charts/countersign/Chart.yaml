apiVersion: v2
name: countersign
description: Admits a pod only if its images are signed as policy demands
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: '>=1.27.0-0'
keywords: [admission, signatures, sigstore, gpg]
