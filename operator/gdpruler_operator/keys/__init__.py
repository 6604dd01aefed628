"""A store's keys, and the certificate authority and log witness made from them.

`custody` keeps the keys in a Secret, and `witness` the checkpoints in a ConfigMap. It may use `workload`
and `kube`.
"""
