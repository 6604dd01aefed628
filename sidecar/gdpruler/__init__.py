"""GDPR enforcement in front of unmodified Redis and RocksDB."""

__version__ = "0.3.0"
