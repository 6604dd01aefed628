# The most that may be done with a customer's keys. Each customer can narrow it.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: profiles
spec:
  store: shop
  keys: ["{owner}:*"]
  owner:
    from: key
  purposes: [orders, recommendations, analytics, marketing]
  consentRequired: [marketing]
  share: [recommender, analytics]
  retention: 365d
  origin: shop.com/account_creation
  legalBasis: contract
  monitor: true
  encryption: true
