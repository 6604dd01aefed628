"""Which version of each resource is in force: admitted, or signed. It may use `keys`, `workload`, `kube`."""
