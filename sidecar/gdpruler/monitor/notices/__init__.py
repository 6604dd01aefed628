"""Notices to processors (Art. 19): who has read a person's data is told when its use must change.

`occasions` notes each such change as the ledger gets it. `mailboxes` keeps the notices of the whole store,
and hands them to processors. In between, `rights.notifying` works out who must be told.

The log is the evidence. It says under a pseudonym which notices were made and which were confirmed, so one
that is lost shows as unconfirmed. This folder may use the ledger and the sessions.
"""
