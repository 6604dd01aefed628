"""Copying a Redis in under the policies, and out again. Both are clients of a running enforcer."""

from gdpruler.transfer.copying import Tally
from gdpruler.transfer.endpoints import Endpoint, enforcer_at, redis_at
from gdpruler.transfer.runs import export_all, import_all

__all__ = ["Endpoint", "Tally", "enforcer_at", "export_all", "import_all", "redis_at"]
