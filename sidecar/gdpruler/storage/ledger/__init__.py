"""The ledger of erasures and consent: its file, what its events add up to, and the watermarks beside it.

It may use `records`.
"""
