# Job queues in which each job belongs to the person among its arguments. See docs/how-to/queues.md.
apiVersion: gdpruler.io/v1alpha1
kind: CompliantStore
metadata:
  name: queues
spec:
  engine: redis
  # There is no `erasure.blockFor` here, since a worker may quit when a write is refused. So a job that runs
  # during an erasure still stores its result: erase again once it has ended.
  # Runs on any node and protects nothing from its host. In production use sev-snp, azure-snp or tdx.
  confidential:
    tee: simulated
---
# On Kubernetes, create a Secret for each of these two. `gdpruler up` makes the tokens itself.
apiVersion: gdpruler.io/v1alpha1
kind: DataController
metadata:
  name: web
spec:
  store: queues
  credential:
    secretRef: {name: web, key: token}
  purposes: [jobs]
---
apiVersion: gdpruler.io/v1alpha1
kind: DataProcessor
metadata:
  name: worker
spec:
  store: queues
  credential:
    secretRef: {name: worker, key: token}
  purposes: [jobs]
