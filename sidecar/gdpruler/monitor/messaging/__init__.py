"""Tells clients what others do: messages, keyspace events, cache invalidations, WATCH and blocked commands.

`notifier` is told of each change, and passes it on to the other modules here. They may use the authorizer,
the recorder and storage.
"""
