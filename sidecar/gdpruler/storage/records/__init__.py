"""The stored form of a record: its key in the engine, its metadata, and the seal around both.

It does no I/O, and uses nothing else of `storage`.
"""
