"""Follows the slots that the engine owns, indexes their records, and redirects requests for the others.

It uses `replication`, the engine and the cluster's state.
"""
