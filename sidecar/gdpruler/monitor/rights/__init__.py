"""The rights of a data subject: consent, aliases, access and erasure, and the search for a person.

The protocols call `requests.Rights` to answer a request, and `desk.Desk` for what staff look at around one.

- A handler permits a request, logs it and builds its answer, once for the whole store: `consent`,
  `linking`, `search`, `export` and `erasure`. `identification` tells them whom a request is about.
- Handlers reach data only through `whole_store.WholeStore`, which with shards asks every enforcer.
- The work on one enforcer's own data is done by `lookup`, `finder`, `exporter`, `inventory`,
  `searcher` and `eraser`. `inspection` searches one record, and `decoding` makes an export's rows readable.

It may use `execution`, `maintenance` to have items deleted, and `reporting` for who received what.
"""
