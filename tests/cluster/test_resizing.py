"""Growing from one plain pod, shrinking, and joining with a new ledger."""

import re
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from gdpruler.storage.records.addresses import ADDRESS_BYTES
from tests.support.cluster import CLUSTERED, Cluster, Load
from tests.support.servers import GDPRULER, eventually

pytestmark = pytest.mark.slow

LARGE = {f"field {number}".encode(): b"x" * 100 for number in range(3000)}

# On a busy machine, a move or a newcomer's first lease may outlast what work on the whole store waits for.
NOT_YET = re.compile(
    r"its slots are (moving|changing)|it is still indexing its slots"
    r"|no shard serves slots|its ledger may be behind"
)


def records_in(pod):
    return sum(len(key) == ADDRESS_BYTES for key in pod.on_engine("KEYS", "*"))


def test_growing_and_shrinking_under_load_with_erasures(tmp_path):
    kept = {f"bob:{number}": str(number).encode() for number in range(1500)}
    with Cluster(tmp_path) as cluster:
        (first,) = cluster.add(clustered=False).pods
        with first.client() as plain:
            plain.mset(kept | {f"gone{owner}:{number}": 1 for owner in range(2) for number in range(500)})
            for number in range(4):
                plain.hset(f"bob:large{number}", mapping=LARGE)
            plain.execute_command("GDPR.CONSENT", "bob", "WITHDRAW", "analytics")
            plain.execute_command("GDPR.QUERY", 'query(putm("bob:1")) & objObj(recommendations)')
        first.stop()
        first.engine.options += CLUSTERED
        first.start()
        cluster.reshard(1)

        api, analytics, written = cluster.client(), cluster.client("analytics"), {}

        def write(number):
            key = f"carol:{number % 200}"
            assert api.get(key) == written.get(key)
            api.set(key, number)
            written[key] = b"%d" % number

        def read(number):
            key = f"bob:{number * 7 % 1500}"
            assert api.get(key) == kept[key]
            assert analytics.mget(key) == [None]

        def count(_):
            assert len(first.ask("GDPR.QUERY", 'query(getm("bob:14"))')) == 111
            time.sleep(0.3)

        def may_fail(step, error):
            """No request on a key may fail, since the cluster client follows each redirection and retries."""
            return (
                step is count
                and isinstance(error, redis.exceptions.TryAgainError)
                and NOT_YET.search(str(error))
            )

        def reshard_and_erase(owner, shards, remove=()):
            source = remove[0] if remove else first
            before = source.on_engine("DBSIZE")
            with load.making_progress(at_least=5), ThreadPoolExecutor() as pool:
                resharding = pool.submit(cluster.reshard, shards, remove)
                eventually(lambda: source.on_engine("DBSIZE") < before * 0.95 or resharding.done(), 120)
                assert eventually(lambda: first.json("GDPR.ERASE", owner))["erased"] == 500
                resharding.result()

        with Load(write, read, count, may_fail=may_fail) as load:
            cluster.add(2)
            reshard_and_erase("gone0", 3)
            leaver = cluster.pods[-1]
            logged_there = next(key for key in kept if leaver.owns(key))
            leaver.ask("STRLEN", logged_there)
            reshard_and_erase("gone1", 2, [leaver])
            load.until_all_succeed()
        assert records_in(leaver) == 0
        leaver.stop()

        api = cluster.client()
        assert api.mget_nonatomic(list(kept)) == list(kept.values())
        assert all(api.hgetall(f"bob:large{number}") == LARGE for number in range(4))
        assert all(api.get(key) == value for key, value in written.items())
        assert len(first.ask("GDPR.QUERY", 'query(getm("bob:"))', entity="recommender")) == 1504 - 611
        # The engines hold exactly the others' records, so none of the erased.
        others = len(kept) + 4 + len(written)
        assert sum(map(records_in, cluster.pods)) == first.json("GDPR.STATUS")["records"] == others
        entries = first.json("GDPR.AUDIT", "KEY", logged_there, entity="dpa")["entries"]
        assert [entry["operation"] for entry in entries].count("strlen") == 1

        for pod in cluster.pods:
            pod.stop()
        (archived,) = (log for pod in cluster.pods for log in pod.up.data.glob("removed/*"))
        for log in (archived, *(pod.up.data / "audit" for pod in cluster.pods)):
            key = first.up.data / "keys" / "audit.pub"
            subprocess.run([*GDPRULER, "audit", "verify", log, "--key", key], check=True, capture_output=True)

        first.engine.options = []
        first.engine.start()
        assert "keep cluster-enabled on" in first.up.refusal()


def test_a_primary_that_lost_its_ledger_waits_for_the_only_other_copy(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.add(3).reshard(1)
        primary, witness, absent = cluster.pods
        primary.ask("SET", "ivan:1", 1)
        absent.kill()
        primary.ask("GDPR.CONSENT", "ivan", "WITHDRAW", "recommendations")
        witness.kill()
        primary.up.kill()
        for volume in ("ledger", "audit"):
            shutil.rmtree(primary.up.data / volume)
        primary.up.start()
        absent.start()
        with pytest.raises(redis.ResponseError, match="has not joined"):
            primary.ask("GET", "ivan:1", entity="recommender")
        witness.start()
        assert eventually(lambda: primary.ask("GET", "ivan:1")) == b"1"
        with pytest.raises(redis.exceptions.NoPermissionError):
            primary.ask("GET", "ivan:1", entity="recommender")
