apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: profiles
spec:
  store: community
  keys: ["user:{owner}"]
  # The format makes user:7 and user:007 one person's, and keeps user:settings out.
  owner: {from: key, format: int}
  purposes: [service, marketing]
  share: [worker, mailer]
  legalBasis: contract
---
# The board is no person's. Each score is its player's, and goes 30 days after their last game.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: leaderboards
spec:
  store: community
  keys: ["board:*"]
  owner: {from: none}
  items:
    owner: {from: name, format: int}
    retention: 30d
  purposes: [service, marketing]
  share: [worker, mailer]
  writers: [worker]
  legalBasis: contract
---
# The set is the followed person's, and each member is the follower's.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: followers
spec:
  store: community
  keys: ["followers:{owner}"]
  owner: {from: key, format: int}
  items:
    owner: {from: name, format: int}
  purposes: [service, marketing]
  share: [mailer]
  legalBasis: contract
---
# A job is that of the user whom its first argument names.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: jobs
spec:
  store: community
  keys: ["queue:*"]
  owner: {from: none}
  items:
    owner: {from: json, path: /args/0, format: int}
    retention: 7d
  purposes: [service]
  share: [worker]
  writers: [worker]
  legalBasis: contract
---
# An erasure spares these. They then serve the accountants alone, until their ten years are over.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: invoices
spec:
  store: community
  keys: ["invoice:{owner}:*"]
  owner: {from: key, format: int}
  purposes: [service, accounting]
  share: [books]
  retention: 10y
  legalBasis: legal_obligation
  hold:
    purposes: [accounting]
    reason: tax law
