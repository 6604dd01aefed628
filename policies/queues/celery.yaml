# A task belongs to its keyword argument user_id. A first argument may be anything, so it names a person only
# in the tasks that are listed under `in`: put your own there, here and below. Last comes an id such as
# user-7_a1. Add the names of your other queues to these keys.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: celery-queues
spec:
  store: queues
  keys: ["celery*"]
  owner: {from: none}
  items:
    owner:
      from: value
      path: /body/1/user_id
      otherwise:
        - {from: value, path: /body/0/0, when: {path: /headers/task, in: [shop.tasks.send_invoice]}}
        - {from: value, path: /headers/id, pattern: "user-{owner}_*"}
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
---
# What workers have taken, and have not yet begun or finished.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: celery-unacked
spec:
  store: queues
  keys: ["unacked"]
  owner: {from: none}
  items:
    owner:
      from: value
      path: /0/body/1/user_id
      otherwise:
        - {from: value, path: /0/body/0/0, when: {path: /0/headers/task, in: [shop.tasks.send_invoice]}}
        - {from: value, path: /0/headers/id, pattern: "user-{owner}_*"}
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
---
# A result whose id names its person, and the channel that announces it.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: celery-results
spec:
  store: queues
  keys: ["celery-task-meta-user-{owner}_*"]
  owner: {from: key}
  retention: 30d
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
---
# Any other result names its person only if it has a user_id, or has its task's arguments, which
# result_extended adds. The rest count as unattributed, so a receipt owns up to them.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: celery-other-results
spec:
  store: queues
  keys: ["celery-task-meta-*", "celery-taskset-meta-*"]
  owner:
    from: value
    path: /kwargs/user_id
    otherwise:
      - {from: value, path: /args/0, when: {path: /name, in: [shop.tasks.send_invoice]}}
      - {from: value, path: /result/user_id}
  retention: 30d
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
---
# Task events have a task's arguments and result. They are sent only with `worker -E`.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: celery-events
spec:
  store: queues
  keys: ["/?.celeryev/*", "/??.celeryev/*"]
  owner: {from: writer}
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
---
# Bindings, locks and remote control.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: celery-control
spec:
  store: queues
  keys: ["_kombu.binding*", "unacked_*", "/*.pidbox", "*-*-*-*-*.reply.celery.pidbox*"]
  owner: {from: none}
  purposes: [jobs]
  share: [worker]
  writers: [worker]
  legalBasis: contract
