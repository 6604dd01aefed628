"""Every record's metadata and version in memory, with the indexes over them.

`primary` has the index itself, and `entries` what it is made of. `owners`, `secondary` and `items` find
records and items by owner, by terms and by deadline, and `candidates` chooses among them for a query.
`reattribution` follows a manifest that changes whose data is whose.

It does no I/O. It may use `records`, `ownership` and the state of the `ledger`.
"""
