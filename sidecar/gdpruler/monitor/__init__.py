"""The reference monitor: every request is decided, run, logged and committed here.

The protocols use only what `monitor.monitor` exports. Each of these may use the ones below it:

interfaces                    what the protocols call: commands, subscriptions, audit, status and admin
rights                        consent, aliases, export and erasure
reporting                     searches of the audit log, reports and status
maintenance                   work that no client asks for
execution                     runs commands in transactions
auth, messaging, aliases      who signs in, who is told of a change, and which ids are one person
ledger, authorizer            durable entries for consent and erasure; the only caller of the rules
recorder                      writes the audit log's entries
configuration                 the manifests in force
callers, health               who asks, and whether the enforcer may serve

It may use `commands`, `storage`, `audit` and `policy`.
"""
