"""Transfers: copying a Redis in under the policies, and out again.

`migration` has a whole import, and `departure` a whole export or move, which writes to `destinations`.
`dry_run` reads a source for `import --dry-run` and `scan`:
`key_patterns` groups its keys, `places` and `findings` look for people's ids with what `sessions` and `jobs`
know of libraries, `coverage` measures given manifests, and `drafts` writes new ones. `following` is
`import --follow`: it hears of changes on both `sides` through `feeds`, and its `mirror` keeps the
`fingerprints` of each key. All are clients: they
may use `client`, `policy`, `documents`, `resources`, `files`, `limits` and `errors`, and never reach storage.
"""

from gdpruler.transfer.copying import Tally
from gdpruler.transfer.endpoints import Endpoint, enforcer_at, redis_at
from gdpruler.transfer.migration import import_all

__all__ = ["Endpoint", "Tally", "enforcer_at", "import_all", "redis_at"]
