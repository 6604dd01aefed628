"""The reference monitor: every request is decided, run, logged and committed here.

Protocols use only what `monitor.monitor` exports. Below that, each may use those after it: `rights`,
`reporting`, `maintenance`, `execution`, `auth`, `messaging` and `aliases`, `ledger`, `authorizer`,
`recorder`, `configuration`, `callers` and `health`.
It uses `commands`, `storage`, `audit` and `policy`.
"""
