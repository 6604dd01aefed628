"""What is read out of the audit log and the index: searches, reports, overviews and status.

Every reading of the log for a caller goes through `log_search`, which decides and logs it. `names` puts names
to pseudonyms. `recipients`, `impact` and `blind_spots` add entries up, for exports and `reports`.

It may use `maintenance`, `execution` and what lies below them. It changes no record.
"""
