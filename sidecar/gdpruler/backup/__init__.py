"""Backups in a bucket: their layout, making, verifying and pruning them, and restoring from one.

Records, ledger and log stay sealed throughout. It may use `storage`, `audit` and `buckets`, and decides
nothing: when a backup is made, and for whom, is the monitor's business.
"""
