"""Replicates the ledger to a quorum of enforcers, and grants the leases that they serve under.

It uses `rpc` and the cluster's state.
"""
