"""Relays a processor's notices to a webhook, since the enforcer itself calls nobody.

`sending` signs and posts one notice, and `relaying` decides which to send when. Both are clients: they may
use `client`, `polling` and `errors`.
"""
