apiVersion: v2
name: countersign-policy
description: One namespace's Countersign policy, which applies on top of the cluster's
type: application
version: 0.3.0
