"""`gdpruler bench`: measures enforcers of its own against bare Redis, twemproxy and bare RocksDB.

`suites/` holds the measurements. They get servers from a `lab`, send requests through `load`, and yield
`figures`. The enforcer is a black box: this imports only `errors`, `files` and the options of RocksDB.
"""
