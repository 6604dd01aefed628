"""A typed client for the policy language and the data subject's rights. See docs/reference/python-client.md.

`calls` describes each operation once, for the blocking client and the asyncio one. It speaks to an enforcer
through redis-py, and may use only `attestation` and `errors`. The names exported here are the public ones.
"""

from gdpruler.client.asynchronous import AsyncClient
from gdpruler.client.queries import Pins, Where
from gdpruler.client.results import (
    Aliases,
    Consent,
    Explanation,
    Export,
    LogEntry,
    Metadata,
    Notice,
    OpenNotices,
    Receipt,
    SearchResult,
)
from gdpruler.client.synchronous import Client
from gdpruler.errors import (
    AuthenticationError,
    CommandError,
    Denied,
    GdprulerError,
    IntegrityError,
    Unavailable,
)

__all__ = [
    "Aliases",
    "AsyncClient",
    "AuthenticationError",
    "Client",
    "CommandError",
    "Consent",
    "Denied",
    "Explanation",
    "Export",
    "GdprulerError",
    "IntegrityError",
    "LogEntry",
    "Metadata",
    "Notice",
    "OpenNotices",
    "Pins",
    "Receipt",
    "SearchResult",
    "Unavailable",
    "Where",
]
