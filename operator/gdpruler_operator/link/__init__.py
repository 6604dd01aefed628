"""The attested links: keys, policy and orders go to enforcers, and root keys come from `gdpruler unseal`.

It may use `status`, `state`, `keys`, `workload` and `kube`, and knows the reconciler only by protocols.
"""
