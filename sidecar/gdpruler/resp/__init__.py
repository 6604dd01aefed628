"""The Redis protocol: connections, parsing, MULTI, blocking, and the commands that are about the server.

It knows the monitor's interface and nothing behind it, and of a cluster what routes a request.
"""
