"""Sealed summaries of the log's closed segments, so that a question about one person reads no history.

`condensing` says what a summary keeps, `tables` how that lies in a file, `runs` which segments a file stands
for, and `keeper` when files are made, merged and read. They use the log's catalog, and never change the log.
"""
