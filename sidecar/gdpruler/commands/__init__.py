"""The command table and the handlers that it names. No I/O, and no decisions."""
