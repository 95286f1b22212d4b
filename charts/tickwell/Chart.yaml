apiVersion: v2
name: tickwell
description: A Tickwell time-series database, run by tickwell-operator
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.20.0-0"
keywords: [database, time-series]
annotations:
  artifacthub.io/license: Apache-2.0
