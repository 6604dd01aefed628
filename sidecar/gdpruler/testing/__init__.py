"""An enforcer for an application's own tests. See docs/how-to/test-with-pytest.md.

`store` starts one in a process that runs `serving`, and `mentions` judges what an erasure leaves. It may use
`runtime` and all below it, and needs no test framework. The name exported here is the public one.
"""

from gdpruler.testing.store import TemporaryStore

__all__ = ["TemporaryStore"]
