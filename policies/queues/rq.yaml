# A job belongs to its keyword argument user_id. A first argument may be anything, so it names a person only in
# the jobs that are listed under `in`: put your own there. Other jobs count as unattributed, and so do all
# results, which name no job's arguments. A receipt owns up to them.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: rq-other-jobs
spec:
  store: queues
  keys: ["rq:job*", "rq:results:*"]
  owner:
    from: value
    field: data
    path: /3/user_id
    otherwise:
      - {from: value, field: data, path: /2/0, when: {path: /0, in: [shop.jobs.send_invoice]}}
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
---
# A job whose id names its person, as user-7_a1 does, is theirs with its result.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: rq-jobs
spec:
  store: queues
  keys:
    - "rq:job:user-{owner}_*"
    - "rq:results:user-{owner}_*"
    - "rq:execution:user-{owner}_*"
    - "rq:executions:user-{owner}_*"
  owner: {from: key}
  retention: 30d
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
---
# Queues and registries have only the ids of jobs, and a worker skips an id whose job is gone. If none of your
# ids names a person, delete `items`. Until then, each id in them gives receipts the caveat `unattributed`.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: rq-queues
spec:
  store: queues
  keys: ["rq:*"]
  owner: {from: none}
  items:
    owner: {from: name, pattern: "user-{owner}_*"}
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
---
# A worker's hash has the id of the job that it runs, until that ends.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: rq-workers
spec:
  store: queues
  keys: ["rq:worker*", "rq:queues"]
  owner: {from: none}
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
