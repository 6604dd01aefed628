"""The audit log: sealed batches in segments, under a Merkle tree with signed checkpoints.

`log` is the monitor's interface, with `writer`, `reader` and `recovery` behind it. `verification`, `witness`
and `receipts` check with the public key alone. It may use `keyring`, `files` and `errors`, and knows nothing
of records or policy.
"""
