"""The rights of a data subject: consent, access and erasure.

It may use `execution`, and `reporting` for who received what.
"""
