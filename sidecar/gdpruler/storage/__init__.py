"""Sealed records: where they are kept, which of them are in memory, and when a write counts as stored.

`store.Store` is the way in, and names a door for each kind of work. To follow one write, read:

access              a transaction finds a `record`, changes it, and adds it to the open commit
commits             at the end of the loop's turn, that commit is closed and sent to the engine
staging             closing seals the changed records, and only then enters them into the index
acknowledgements    the engine's answer releases the replies that wait for the commit
outages             after a failure, lost writes are made again, and the `verdict` on unanswered ones is found
in_doubt            after a failure, the index is corrected from what the engine turns out to have

For a read, `finder` takes a record's metadata from the index, and `loader` brings its value into the
`working_set`. At a start, `rebuild` fills the index from the engine, and checks each record against the
ledger.

Storage knows a record's terms, and decides no request. It may use `datatypes` and `policy`.
"""
