"""Redis's commands, as handlers that work on decoded values.

`table` lists every command with its keys and the rights that it needs. The other modules have the handlers,
one for each group of commands. A handler reaches the store only through the `Keyspace` that it is given, so
the folder uses `datatypes`, and knows no policy and no key of a cipher.
"""
