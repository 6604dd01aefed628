apiVersion: gdpruler.io/v1alpha1
kind: CompliantStore
metadata:
  name: sessions
spec:
  engine: redis
  # Django's cache.clear() and Rails.cache.clear send FLUSHDB.
  allowFlush: true
  # Runs on any node and protects nothing from its host. In production use sev-snp, azure-snp or tdx.
  confidential:
    tee: simulated
---
# On Kubernetes, create the Secret. `gdpruler up` makes the token itself.
apiVersion: gdpruler.io/v1alpha1
kind: DataController
metadata:
  name: web-app
spec:
  store: sessions
  credential:
    secretRef: {name: web-app, key: token}
  purposes: [sessions]
  # Only for sessions that the application encrypts, whose owner it has to name with GDPR.AS.
  actForOwners: true
