"""The attested links: keys, policy and orders go to enforcers, and root keys come from `gdpruler unseal`.

It may use `status`, a store's `state` and what that holds, and knows the reconciler only by protocols.
"""
