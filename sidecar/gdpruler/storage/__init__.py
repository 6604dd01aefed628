"""Sealed records, the engines that hold them, the indexes and the ledger."""
