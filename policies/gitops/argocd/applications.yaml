# Point repoURL at your copy of this repository, and image.repository at your image.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: gdpruler
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/gdpruler.git
    path: charts/gdpruler
    helm:
      valuesObject:
        image: {repository: gdpruler, tag: dev}
        allowSimulated: true
  destination: {name: in-cluster, namespace: gdpruler}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true, ServerSideApply=true]
---
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: shop
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/gdpruler.git
    path: policies/shop
  destination: {name: in-cluster, namespace: shop}
  syncPolicy:
    # Pruning revokes access. It erases no data, unless it removes the namespace or a store with `deletionPolicy: Delete`.
    automated: {prune: true, selfHeal: true}
    # Server-side apply refuses a misspelt field, where the API server would otherwise drop it.
    syncOptions: [CreateNamespace=true, ServerSideApply=true, SkipDryRunOnMissingResource=true]
    retry: {limit: 5}
