# Point url at your copy of this repository, and image.repository at your image.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: gdpruler
  namespace: flux-system
spec:
  url: https://git.example.com/gdpruler.git
  ref: {branch: main}
  interval: 1m
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata:
  name: gdpruler
  namespace: flux-system
spec:
  releaseName: gdpruler
  targetNamespace: gdpruler
  interval: 10m
  install: {createNamespace: true}
  chart:
    spec:
      chart: charts/gdpruler
      sourceRef: {kind: GitRepository, name: gdpruler}
      reconcileStrategy: Revision
  values:
    image: {repository: gdpruler, tag: dev}
    allowSimulated: true
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: shop
  namespace: flux-system
spec:
  sourceRef: {kind: GitRepository, name: gdpruler}
  path: policies/shop
  # It must exist, and hold the Secrets that the credentials name.
  targetNamespace: shop
  interval: 10m
  retryInterval: 30s
  # Pruning revokes access. It erases no data, unless it removes the namespace or a store with `deletionPolicy: Delete`.
  prune: true
  # Succeeds once every enforcer has the policy. Flux reads the conditions with no further setting.
  wait: true
  timeout: 5m
