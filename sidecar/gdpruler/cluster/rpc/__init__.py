"""Encrypted calls between enforcers. The names of services and of their arguments are a format.

Of the cluster it uses only the topology.
"""
