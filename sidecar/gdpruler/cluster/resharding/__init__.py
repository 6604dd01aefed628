"""Changes the cluster's shape.

`reconcile` and `planning` run in the operator or in `gdpruler reshard`, and send admin commands. `admin`,
`migration` and `failover` carry them out in an enforcer, and may use every other folder of the cluster.
"""
