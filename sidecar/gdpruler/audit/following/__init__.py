"""Reads logs on from where a follower has stopped.

`cursor` says how far a follower has come, `reading` reads one log on from there, and `polling` reads all the
logs of one enforcer. It may use the rest of `audit`.
"""
