"""The rights of a data subject: consent, aliases, access and erasure.

The protocols call `requests.Rights` to answer a request, and `desk.Desk` for what staff look at around one.

- A handler permits a request, logs it and builds its answer, once for the whole store: `consent`,
  `linking`, `export` and `erasure`. `identification` tells them whom a request is about.
- Handlers reach data only through `whole_store.WholeStore`, which with shards asks every enforcer.
- The work on one enforcer's own data is done by `lookup`, `finder`, `exporter`, `inventory` and `eraser`.

It may use `execution`, `maintenance` to have items deleted, and `reporting` for who received what.
"""
