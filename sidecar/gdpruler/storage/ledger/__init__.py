"""The ledger of erasures and consent: its file, what its events add up to, and the watermarks beside it.

`state` adds the events up, with `consents`, `erasures` and `corrections`. They keep it in the maps of
`packed`, which `summary` saves for the next start. `moves` has the form in which it goes to another store.

It may use `records`.
"""
