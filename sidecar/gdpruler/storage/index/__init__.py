"""Every record's metadata and version in memory, with the indexes over them.

It does no I/O. It may use `records` and the state of the `ledger`.
"""
