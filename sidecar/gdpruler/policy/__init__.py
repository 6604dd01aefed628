"""Policy: the query language, the rule language, and the decision on one requester and one record.

A record's `terms` come from its `datapolicy`, its owner's `consent` and its `pins`. `decision` asks the
`rules` about those `facts`, and `query` parses the paper's predicates. It may use `resources`, `limits` and
`errors`, and does no I/O but reading its grammar and profiles.
"""
