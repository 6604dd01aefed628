"""Work on the whole store: queries, rights, keys, counts and logs, sent to every shard and merged.

It uses `slots`, `replication`, `rpc` and the monitor.
"""
