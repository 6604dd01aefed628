"""A store's keys, and the certificate authority and log witness made from them. Uses `workload`, `kube`."""
