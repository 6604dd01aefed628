# The shop on RocksDB. A store's engine cannot change, so apply this in place of policies/shop.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../shop
patches:
  - target: {kind: CompliantStore}
    patch: |
      - {op: add, path: /spec/engine, value: rocksdb}
