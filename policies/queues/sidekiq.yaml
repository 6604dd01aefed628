# An ActiveJob belongs to the first User among its arguments, and any job to a user_id in a hash that it is
# given. A first argument may be anything, so it names a person only in the jobs that are listed under `in`:
# put your own there.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: sidekiq-jobs
spec:
  store: queues
  keys: ["queue:*", "schedule", "retry", "dead"]
  owner: {from: none}
  items:
    owner:
      from: value
      path: /args/**/_aj_globalid
      pattern: "gid://*/User/{owner}"
      otherwise:
        - {from: value, path: "/args/*/user_id"}
        - {from: value, path: "/args/0/arguments/*/user_id"}
        - {from: value, path: /args/0, when: {path: /class, in: [InvoiceJob]}}
        - {from: value, path: /args/0/arguments/0, when: {path: /args/0/job_class, in: [InvoiceJob]}}
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
---
# Each process lists the jobs that it is running, and writes that anew every few seconds.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: sidekiq-running
spec:
  store: queues
  keys: ["*:*:*:work", "*:*:*:workers"]
  owner: {from: writer}
  retention: 1m
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
---
# Statistics, and each process's heartbeat, under host:pid:nonce.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: sidekiq-processes
spec:
  store: queues
  keys:
    - "queues"
    - "processes"
    - "stat:*"
    - "j|*"
    - "h|*"
    - "*:[0-9]*:????????????"
    - "*:[0-9]*:????????????-signals"
  owner: {from: none}
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
