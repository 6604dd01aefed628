"""Sealed records, the engines that hold them, the index, the ledger and the working set.

`store` is the way in. Below it, each may use those after it: `loader`, `rebuild`, `commits`, `staging`,
`working_set`, `index`, `ledger`, `engines`, `records`.
It knows a record's terms, and decides no request.
"""
