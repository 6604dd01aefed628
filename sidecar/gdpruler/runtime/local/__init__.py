"""`gdpruler up`: files stand in for the API server, and a key file for the operator.

It may use `runtime.enforcer`.
"""
