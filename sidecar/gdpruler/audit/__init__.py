"""The audit log: sealed batches in segments, under a Merkle tree with signed checkpoints."""
