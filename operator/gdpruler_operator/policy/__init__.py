"""Which version of each resource is in force: the admitted one, or under `Owner` custody the signed one.

`admission` and `signing` decide with no I/O. It may use `keys`, `workload` and `kube`.
"""
