"""Who is asking: credentials, sessions, and the purposes that they declare.

It may use the authorizer, the audit recorder and `health`.
"""
