"""The rights of a data subject: consent, aliases, access and erasure.

It may use `execution`, `maintenance` to have items deleted, and `reporting` for who received what.
"""
