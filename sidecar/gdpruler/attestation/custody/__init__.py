"""`Owner` custody: the controller holds the root key and signs the policy.

Here are the controller's key, its signed list of resources, and the messages of `gdpruler unseal`. It may use
`resources`, `keyring`, and `binding` and `checks` of the folder above, and does no I/O.
"""
