apiVersion: gdpruler.io/v1alpha1
kind: CompliantStore
metadata:
  name: shop
spec:
  storage: {size: 20Gi}
  audit: {size: 20Gi, retention: 2y}
  maxPolicyAge: 1h
  confidential:
    tee: sev-snp
    platform: gke
    # Until these are your nodes' values, no pod gets a key, and the store's status shows what was found.
    measurements: []
    minTcb: []
  pod:
    enforcer:
      resources: {requests: {cpu: "1", memory: 1Gi}}
    redis:
      resources: {requests: {cpu: 500m, memory: 4Gi}}
  networkPolicy:
    allowFrom:
      - podSelector: {}
      - namespaceSelector:
          matchLabels: {kubernetes.io/metadata.name: monitoring}
