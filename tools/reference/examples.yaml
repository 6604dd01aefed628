# One example of each kind, for the page of the resources. Together they make a valid store.
apiVersion: gdpruler.io/v1alpha1
kind: CompliantStore
metadata: {name: shop}
spec:
  engine: redis
  confidential: {tee: simulated}   # in production: sev-snp, azure-snp or tdx
  storage: {size: 10Gi}
  audit: {size: 5Gi, retention: 2y}
  erasure: {blockFor: 1d}
  contacts: {controller: "Example Shop Ltd, 1 High Street", dataProtectionOfficer: dpo@shop.example}
---
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata: {name: customers}
spec:
  store: shop
  keys: ["customer:{owner}:*"]   # customer:4711:cart belongs to the person 4711
  owner: {from: key, format: int}
  purposes: [orders, recommendations, marketing]
  consentRequired: [marketing]
  share: [recommender]
  retention: 1y
  legalBasis: contract
  monitor: true
  encryption: true
---
apiVersion: gdpruler.io/v1alpha1
kind: DataOwner
metadata: {name: customer-4711}
spec:
  store: shop
  id: "4711"
  objections: [recommendations]
  retention: 90d
---
apiVersion: gdpruler.io/v1alpha1
kind: DataProcessor
metadata: {name: recommender}
spec:
  store: shop
  purposes: [recommendations]
  credential:
    secretRef: {name: recommender}   # a Secret with the key `token`
  onDeny: Miss
---
apiVersion: gdpruler.io/v1alpha1
kind: DataController
metadata: {name: shop-api}
spec:
  store: shop
  purposes: [orders]
  connectionSecret: shop-api-redis   # the operator makes this Secret, with a token and a URL
---
apiVersion: gdpruler.io/v1alpha1
kind: Regulator
metadata: {name: dpa}
spec:
  store: shop
  credential:
    secretRef: {name: dpa}
---
apiVersion: gdpruler.io/v1alpha1
kind: PrivacyOfficer
metadata: {name: privacy-team}
spec:
  store: shop
  credential:   # everyone in the group `privacy` signs in through single sign-on
    oidc: {issuer: "https://sso.example", audience: gdpruler, claim: groups, value: privacy}
---
apiVersion: gdpruler.io/v1alpha1
kind: ErasureRequest
metadata: {name: ticket-815}
spec:
  store: shop
  owner: "4712"
  search: true
  reference: T-815
---
apiVersion: gdpruler.io/v1alpha1
kind: Backup
metadata: {name: before-migration}
spec:
  store: shop
  to:
    s3: {bucket: shop-backups, region: eu-west-1, secretRef: {name: bucket}}
