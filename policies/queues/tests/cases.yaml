# gdpruler test -f policies/queues policies/queues/tests/cases.yaml
cases:
  - name: a worker takes a Celery task
    entity: worker
    key: celery
    item: '{"body": "W1tdLCB7InVzZXJfaWQiOiA3fSwge31d"}'  # [[], {"user_id": 7}, {}]
    expect: allow
  - name: but passes over it while its person's data is restricted
    entity: worker
    key: celery
    item: '{"body": "W1tdLCB7InVzZXJfaWQiOiA3fSwge31d"}'
    consent: [RESTRICT]
    expect: deny
    reason: restricted
  - name: and likewise over an RQ job
    entity: worker
    key: rq:queue:default
    item: user-7_a1
    consent: [RESTRICT]
    expect: deny
    reason: restricted
  - name: a BullMQ event belongs to its job's person
    entity: web
    key: bull:mail:events
    item: jobId
    value: user-7_a1
    consent: [OBJECT jobs]
    expect: deny
    reason: objection
  - name: a listed Sidekiq job belongs to its first argument
    entity: worker
    key: queue:default
    item: '{"class": "InvoiceJob", "args": [7]}'
    consent: [UNSHARE worker]
    expect: deny
    reason: not_shared
