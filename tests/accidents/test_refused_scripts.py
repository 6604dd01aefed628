"""TRYAGAIN says that a request had no effect, also where a script meets it after its first write."""

import pytest

from gdpruler.monitor.health import ITEMS_FORMAT, NEWEST_FORMAT
from tests.support.inprocess import running
from tests.support.stores import resources

SCRIPT = """
local visits = redis.call('INCR', 'plain:visits')
redis.CALL('HSETEX', 'plain:login', 'EX', 10, 'FIELDS', 1, 'code', 1)
return visits
"""


@pytest.mark.parametrize("call", ["call", "pcall"])
async def test_a_script_that_is_sent_again_after_tryagain_writes_once(tmp_path, call):
    script = SCRIPT.replace("CALL", call)
    async with running(tmp_path, "rocksdb", resources(plain={})) as enforcer:
        app = await enforcer.connect("app")
        enforcer.health.set_store_format(ITEMS_FORMAT)  # as in an upgrade, when lifetimes must wait
        assert await app("EVAL", script, 0) == "TRYAGAIN"
        enforcer.health.set_store_format(NEWEST_FORMAT)
        assert await app("EVAL", script, 0) == 1
