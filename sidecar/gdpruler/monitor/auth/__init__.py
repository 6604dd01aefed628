"""Who is asking: credentials, sessions, and the purposes that they declare.

It may use `recorder` and `configuration`.
"""
