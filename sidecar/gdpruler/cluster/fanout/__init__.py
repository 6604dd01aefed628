"""Work on the whole store: queries, rights, keys, counts and logs, sent to every shard and merged.

Most classes here have both ends of their calls. A method whose name ends in `_here` answers another enforcer,
and the names of its parameters are part of the format. It uses `slots`, `replication`, `rpc` and the monitor.
"""
