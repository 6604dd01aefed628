"""Runs commands and queries: each is authorized, executed on the working set, and committed.

Start with `transaction`, which says when a reply may be given. `executor` runs one command inside a
transaction: `grants` decides its keys, and its handler reaches them through `keyspace`. `runner` does the
same for callers that can await, and `bulk` for queries over many records.

It may use `auth`, `messaging` and what lies below them, and `commands` for Redis's behaviour.
"""
