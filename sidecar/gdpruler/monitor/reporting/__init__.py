"""What is read out of the log and the index: searches, reports, summaries and status.

It may use `execution` and what lies below it. It changes no record.
"""
