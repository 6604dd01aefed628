"""Work that no client asks for. `housekeeping` runs each of these chores again and again.

manifests                 puts a bundle of resources into force
reattributing             finds each record's owner, after a manifest has changed whose data is whose
scanner                   deletes expired records, and seals records anew
sweeper                   keeps collections with items fit for use, with `sweep_steps` and `item_removal`
eviction                  makes room in a full store
keys                      adds and retires key generations
backups, ledger_copies    make backups, and keep the ledger beside them current
recovery                  brings the index into line with the engine, at a start or after an outage
transfers                 answers the steps of an import, an export or a move
leaving, arriving         read records out and write them in, as `pieces`
succession                passes the ledger's state from an old store to a new one

It may use `execution` and what lies below it. It changes storage through `store.upkeep`.
"""
