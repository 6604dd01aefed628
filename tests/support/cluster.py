"""A Redis Cluster on loopback, with `gdpruler up` beside every node."""

import contextlib
import json
import shutil
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from gdpruler.redis_info import parse_info
from gdpruler.storage.records.addresses import slot_of
from tests.support.servers import GDPRULER, SHOP, RedisServer, Up, eventually, free_port

CLUSTERED = [
    *("--cluster-enabled", "yes", "--cluster-node-timeout", "4000"),
    *("--cluster-require-full-coverage", "no", "--cluster-allow-replica-migration", "no"),
    *("--repl-diskless-sync-delay", "0"),
]
DURABLE = ["--appendonly", "yes"]


class Pod:
    def __init__(self, folder, manifests, clustered=True, env=None):
        self.engine = RedisServer(folder, *DURABLE, *(CLUSTERED if clustered else ()))
        self.engine.port = free_port(1, 10000, 20000)  # for clients, Redis's bus and peers
        self.name = f"127.0.0.1:{self.engine.port}"
        self.up = Up(folder, f"redis://{self.name}", manifests, env=env)
        self.up.port = self.engine.port + 1
        self.outputs = ""

    def start(self):
        if self.up.output_file.exists():
            self.outputs += self.up.output
        self.engine.start()
        self.up.start()
        return self

    def kill(self):
        self.engine.kill()
        self.up.kill()

    def stop(self):
        self.up.stop()
        self.engine.stop()

    def signal(self, number):
        self.engine.process.send_signal(number)
        self.up.process.send_signal(number)

    @property
    def is_running(self):
        return self.up.process.poll() is None

    def client(self, entity="shop-api"):
        """A plain client, which follows no redirection and repeats no request."""
        return self.up.client(entity, retry=Retry(NoBackoff(), 0), socket_timeout=60)

    def ask(self, *command, entity="shop-api"):
        with self.client(entity) as client:
            return client.execute_command(*command)

    def json(self, *command, entity="shop-api"):
        return json.loads(self.ask(*command, entity=entity))

    def console(self, path):
        return self.up.console(path, "shop-api")

    def on_engine(self, *command):
        with self.engine.client(protocol=2) as client:
            client.response_callbacks.clear()
            return client.execute_command(*command)

    @property
    def id(self):
        return self.on_engine("CLUSTER", "MYID").decode()

    def epoch(self, which):
        """The latest epoch that it knows of with "current", and its shard's with "my"."""
        return int(parse_info(self.on_engine("CLUSTER", "INFO"))[f"cluster_{which}_epoch"])

    def take_over(self):
        """Become the primary at once. `ClusterEngine.take_over` says why an election is called first."""

        def is_primary():
            if self.on_engine("ROLE")[0] != b"master":
                has_later_epoch = self.epoch("current") > self.epoch("my")
                self.on_engine("CLUSTER", "FAILOVER", "TAKEOVER" if has_later_epoch else "FORCE")
            return self.on_engine("ROLE")[0] == b"master"

        eventually(is_primary, 60)

    def owns(self, key):
        slots = self.on_engine("CLUSTER", "SLOTS")
        return any(
            first <= slot_of(key.encode()) <= last and to[1] == self.engine.port
            for first, last, to, *_ in slots
        )


class Cluster:
    def __init__(self, folder, manifests=SHOP, env=None):
        self.folder, self.manifests, self.env = folder, manifests, env
        self.pods, self.removed = [], []

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        pods = [pod for pod in self.pods + self.removed if pod.up.process]
        for pod in self.pods + self.removed:
            pod.kill()
        for output in (pod.outputs + pod.up.output for pod in pods):
            assert "internal error" not in output and "Traceback" not in output, output

    def add(self, count=1, clustered=True):
        """The first makes the keys and tokens, and the others get a copy."""
        new = []
        for _ in range(count):
            pod = Pod(
                self.folder / f"pod{len(self.pods + self.removed)}", self.manifests, clustered, self.env
            )
            self.pods.append(pod)
            if len(self.pods) == 1:
                pod.start()
            else:
                shutil.copytree(self.pods[0].up.data / "keys", pod.up.data / "keys")
                new.append(pod)
        self.start(new)
        return self

    def start(self, pods):
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(Pod.start, pods))

    def reshard(self, shards, remove=()):
        staying = [pod for pod in self.pods if pod not in remove]
        command = [
            *GDPRULER,
            "reshard",
            "--data",
            staying[0].up.data,
            "--shards",
            str(shards),
            "--patience",
            "60",
        ]
        command += [pod.name for pod in staying] + [f"--remove={pod.name}" for pod in remove]
        result = subprocess.run(command, capture_output=True, text=True, timeout=300)
        assert result.returncode == 0, result.stdout + result.stderr
        self.pods, self.removed = staying, [*self.removed, *remove]
        return result.stdout

    @property
    def running(self):
        return [pod for pod in self.pods if pod.is_running]

    @property
    def primaries(self):
        return [pod for pod in self.running if pod.on_engine("ROLE")[0] == b"master"]

    def owner(self, key):
        return eventually(lambda: next(pod for pod in self.running if pod.owns(key)))

    def replica_of(self, primary):
        following = [b"slave", b"127.0.0.1", primary.engine.port]
        return next(pod for pod in self.running if pod.on_engine("ROLE")[:3] == following)

    def client(self, entity="shop-api", **options):
        """redis-py's cluster client, with its default settings."""
        nodes = [redis.cluster.ClusterNode("127.0.0.1", pod.up.port) for pod in self.running]
        token = self.pods[0].up.token(entity)
        return redis.RedisCluster(startup_nodes=nodes, username=entity, password=token, **options)

    def sealed_keys(self):
        """In each running engine, replicas included."""
        return [pod.on_engine("DBSIZE") for pod in self.running]


class Load:
    """Runs each `step(number)` over and over, in a thread of its own.

    The test fails if a step raises anything that `may_fail(step, error)` does not accept, or never succeeds.
    """

    def __init__(self, *steps, may_fail=lambda step, error: False):
        self.errors = []  # those that were accepted
        self._may_fail = may_fail
        self._failures = []
        self._successes = dict.fromkeys(steps, 0)
        self._stopping = threading.Event()
        self._threads = [threading.Thread(target=self._run, args=(step,)) for step in steps]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, failure, *_):
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        if self._failures:
            raise self._failures[0]
        if failure is None:
            self._assert_progress(dict.fromkeys(self._successes, 0), 1)

    @contextlib.contextmanager
    def making_progress(self, at_least):
        """Assert that each step succeeds that often while the block runs."""
        before = dict(self._successes)
        yield
        self._assert_progress(before, at_least)

    def until_all_succeed(self, seconds=60):
        """Wait until each step has succeeded once more, from its start to its end."""
        before = dict(self._successes)
        eventually(lambda: all(self._successes[step] > count + 1 for step, count in before.items()), seconds)

    def _assert_progress(self, before, at_least):
        for step, count in before.items():
            successes = self._successes[step] - count
            assert successes >= at_least, f"{step.__name__} succeeded {successes} times: {self.errors[-3:]}"

    def _run(self, step):
        number = 0
        while not self._stopping.wait(0.01):
            number += 1
            try:
                step(number)
            except Exception as error:
                if not self._may_fail(step, error):
                    self._failures.append(error)
                    return
                self.errors.append(error)
                time.sleep(0.1)
            else:
                self._successes[step] += 1
