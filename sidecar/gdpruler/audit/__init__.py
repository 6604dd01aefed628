"""The audit log: sealed batches in segment files, under a Merkle tree with signed checkpoints.

`log` is the monitor's interface, and `entries` says what is logged. Behind them:

- Writing: an entry waits in `pending` until `flusher` cuts a batch. `encoding` and `sealing` make a frame of
  the batch, and `writer` orders the writes that `disk` makes. `maintenance` and `archiver` tend the segments.
- Reading: `catalog` knows the segments, `recovery` checks them at a start, and `reader` searches them.
  `closed` and `merging` add the logs that nobody writes any more, and `summaries` spares a search the
  closed segments. `following` reads on from a cursor, in what `written` says is on disk.
- Checking with the public key alone: `verification`, `witness` and `receipts`.

It may use `buckets`, `resources`, `keyring`, `files` and `errors`, and knows nothing of records or policy.
"""
