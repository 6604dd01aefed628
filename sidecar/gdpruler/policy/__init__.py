"""Policy: the query language, the rule language, and the decision on one requester and one record.

`policies` chooses a key's `datapolicy` and a new record's first owner, and `sources` reads an owner's id from
a value or an item. A record's `terms` come from its DataPolicy, its owner's `consent` and its `pins`.
`decider` asks the `rules` about those `facts`, and `query` parses the paper's predicates.

It may use `resources`, `limits` and `errors`, and does no I/O but reading its grammar and profiles.
"""
