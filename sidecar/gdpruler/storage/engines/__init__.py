"""Redis and RocksDB behind one interface. An engine sees only opaque keys and sealed bytes.

`interface` says what the store needs, and `redis` and `rocksdb` provide it. The modules named `redis_*` are
parts of `redis`, and `rocksdb_volume` is one of `rocksdb`.
They may use `records` for the layout of the keys, and nothing else of `storage`.
"""
