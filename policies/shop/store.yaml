# The online retailer of the paper's section 5.6.
apiVersion: gdpruler.io/v1alpha1
kind: CompliantStore
metadata:
  name: shop
spec:
  engine: redis
  profile: gdpr
  # Runs on any node and protects nothing from its host. In production use sev-snp, azure-snp or tdx.
  confidential:
    tee: simulated
