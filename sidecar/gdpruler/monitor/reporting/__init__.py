"""What is read out of the log and the index: searches, reports, summaries and status.

It may use `maintenance`, `execution` and what lies below them. It changes no record.
"""
