"""Each resource's status, as a function of a store's `state`. Only `writer` sends it to the API server.

It may use `state`, `policy`, `keys`, `workload` and `kube`.
"""
