# gdpruler test -f policies/community policies/community/tests/cases.yaml
cases:
  - name: the mailer sees a player's score
    entity: mailer
    key: board:week
    item: "7"
    expect: allow
  - name: but not once that player objects
    entity: mailer
    key: board:week
    item: "7"
    consent: [OBJECT marketing]
    expect: deny
    reason: objection
  - name: a player sees their own score, however their id is spelt
    entity: web
    actFor: "007"
    key: board:week
    item: "7"
    expect: allow
  - name: and nobody else's
    entity: web
    actFor: "8"
    key: board:week
    item: "7"
    expect: deny
    reason: not_owner
  - name: a follower's objection hides them in another person's set
    entity: mailer
    key: followers:8
    item: "7"
    consent: [OBJECT marketing]
    expect: deny
    reason: objection
  - name: the worker passes over the job of someone who is restricted
    entity: worker
    key: queue:mail
    item: '{"class": "Welcome", "args": [7]}'
    consent: [RESTRICT]
    expect: deny
    reason: restricted
  - name: an invoice can be issued in a customer's name
    entity: web
    actFor: "7"
    key: invoice:7:1
    operation: create
    expect: allow
  - name: but not changed
    entity: web
    actFor: "7"
    key: invoice:7:1
    operation: write
    expect: deny
    reason: held
  - name: an objection does not stop the accountants
    entity: books
    key: invoice:7:1
    consent: [OBJECT accounting]
    expect: allow
  - name: nor does an erasure
    entity: books
    key: invoice:7:1
    erased: true
    expect: allow
  - name: after which the application no longer reads the invoice
    entity: web
    key: invoice:7:1
    erased: true
    expect: deny
    reason: held
