"""Redis and RocksDB behind one interface. An engine sees only opaque keys and sealed bytes.

It may use `records` for the layout of those keys, and nothing else of `storage`.
"""
