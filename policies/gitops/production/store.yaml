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
  # Before you apply these limits to a store that has data, check that it uses well under them.
  pod:
    enforcer:
      resources: {requests: {cpu: "1", memory: 1Gi}, limits: {memory: 4Gi}}
    redis:
      # Redis may fill 60% of its limit, since it forks to rewrite its file.
      resources: {requests: {cpu: 500m, memory: 4Gi}, limits: {memory: 8Gi}}
  networkPolicy:
    allowFrom:
      - podSelector: {}
      - namespaceSelector:
          matchLabels: {kubernetes.io/metadata.name: monitoring}
