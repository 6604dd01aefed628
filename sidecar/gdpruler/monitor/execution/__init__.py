"""Runs commands and queries: each is authorized, executed on the working set, and committed.

`transaction` holds what can be undone, and `executor` runs one command in it. It may use `auth`, `messaging`
and what lies below them, and `commands` for Redis's behaviour.
"""
