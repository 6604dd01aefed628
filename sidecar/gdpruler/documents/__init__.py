"""Reads what applications serialise, as maps, lists, texts and numbers. No other code does so.

`reading` recognises a value's format, and hands it to that format's reader or to one of the `wrappers`.
`model` says what a document is, and `budget` bounds the work on it. Three things are done with a document:
`paths` looks up what a JSON Pointer leads to, `leaves` lists its texts for a search, and `readable` gives the
form that an export shows. `vocabulary` knows what the names of fields say about people.

Nothing that a value names is ever imported, called or run. This package does no I/O, knows no keys and no
policy, and may use only `errors`.
"""
