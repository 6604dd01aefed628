"""Work that no client asks for: manifests, expiry, key rotation, purges and recovery of the engine.

It may use `execution` and what lies below it.
"""
