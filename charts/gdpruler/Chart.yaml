apiVersion: v2
name: gdpruler
description: An operator that puts GDPR enforcement in front of unmodified Redis and RocksDB
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.30.0-0"
keywords: [gdpr, redis, rocksdb, confidential-computing]
