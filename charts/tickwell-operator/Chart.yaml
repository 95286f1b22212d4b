apiVersion: v2
name: tickwell-operator
description: The operator that runs Tickwell time-series databases, and its TickwellCluster resource
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.20.0-0"
keywords: [database, time-series, operator]
annotations:
  artifacthub.io/license: Apache-2.0
