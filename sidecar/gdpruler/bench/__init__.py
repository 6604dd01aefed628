"""`gdpruler bench`: measures enforcers of its own against bare engines, twemproxy and other releases.

`suites/` holds the measurements. They get servers from a `lab`, send requests through `load`, and yield
`figures`. The enforcer is a black box: this imports only the package's lowest modules, such as `errors`
and `files`, and the options of RocksDB.
"""
