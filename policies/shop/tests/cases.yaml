# gdpruler test -f policies/shop policies/shop/tests/cases.yaml
cases:
  - name: the recommender reads what Alice shares
    entity: recommender
    key: alice:preferences
    purposes: [recommendations]
    expect: allow
  - name: Alice objects to analytics
    entity: analytics
    key: alice:preferences
    expect: deny
    reason: objection
  - name: Bob does not
    entity: analytics
    key: bob:preferences
    expect: allow
  - name: a processor cannot borrow another's purpose
    entity: analytics
    key: alice:preferences
    purposes: [recommendations]
    expect: deny
    reason: purpose_not_registered
  - name: one customer cannot read another's data
    entity: bob
    key: alice:preferences
    expect: deny
    reason: not_owner
  - name: the regulator sees no values
    entity: dpa
    key: alice:preferences
    expect: deny
    reason: role
  - name: the shop writes for a customer who has no manifest
    entity: shop-api
    operation: write
    key: carol:cart
    expect: allow
  - name: the shop cannot write outside a DataPolicy
    entity: shop-api
    operation: write
    key: scratch
    expect: deny
    reason: no_policy
