# Git and etcd never forget: in production, name owners by pseudonymous ids.
apiVersion: gdpruler.io/v1alpha1
kind: DataOwner
metadata:
  name: alice
spec:
  store: shop
  credential:
    secretRef: {name: alice, key: token}
  purposes: [orders, recommendations]
  objections: [marketing, analytics]
  share: [recommender]
  retention: 90d
---
apiVersion: gdpruler.io/v1alpha1
kind: DataOwner
metadata:
  name: bob
spec:
  store: shop
  credential:
    secretRef: {name: bob, key: token}
  purposes: [orders, recommendations, analytics]
  share: [recommender, analytics]
