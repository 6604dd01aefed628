"""Transfers: copying a Redis in under the policies, and out again.

`migration` has a whole import and a whole export, and `dry_run` previews an import. All are clients of a
running enforcer: they may use `client`, `resources`, `files` and `errors`, and never reach storage.
"""

from gdpruler.transfer.copying import Tally
from gdpruler.transfer.endpoints import Endpoint, enforcer_at, redis_at
from gdpruler.transfer.migration import export_all, import_all

__all__ = ["Endpoint", "Tally", "enforcer_at", "export_all", "import_all", "redis_at"]
