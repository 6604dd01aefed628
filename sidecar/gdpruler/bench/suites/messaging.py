"""Streams, pub/sub and a Celery worker, against bare Redis. twemproxy serves none of them."""

import os
import select
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec

from gdpruler.bench import manifests
from gdpruler.bench.figures import Figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import PATIENCE_SECONDS, BenchConnection, BenchError, WrongReply, command
from gdpruler.bench.rounds import BARE, Race, Round, race_by_count
from gdpruler.bench.servers import ServerProcess
from gdpruler.bench.speeds import speed, target_multiple
from gdpruler.bench.suites.redis_benchmark import run

COMMANDS = ("XADD", "PUBLISH")
_VALUE = "x" * 100
_CHANNEL = "mychannel"
_TASKS = "gdpruler.bench.noop_tasks"
_MOST_TASKS = 400  # sending them takes as long as running them
# The subscribers' reader lets messages gather, so that it takes little from the cores that the servers use.
_READ_PAUSE_SECONDS = 0.001


def messaging(lab: Lab) -> Iterator[Figure]:
    enforcers = lab.enforcers("redis", [*manifests.store(), manifests.policy("queues", "*", "none")])
    servers = {BARE: lab.redis()} | enforcers
    target = target_multiple(lab.other, 1.7)
    if lab.scale.includes("XADD"):
        yield speed("XADD", _race(lab, servers, _add), lab.other, target)
    if lab.scale.includes("PUBLISH"):
        for subscribers, label in ((1, "one subscriber"), (10, "ten subscribers")):
            logged = {system: enforcer.flushed_log()["entries"] for system, enforcer in enforcers.items()}
            race = _race(lab, servers, partial(_publish, subscribers))
            for system, enforcer in enforcers.items():
                enforcer.require_logged(logged[system] + race.requests(system) * (1 + subscribers))
            yield speed(f"delivered messages, {label}", race, lab.other, target)
    # The worker's own Python takes most of a task's time, so it says little about two releases.
    if find_spec("celery") and not lab.other and not lab.scale.only:
        with lab.section() as section:
            for server in servers.values():
                section.celery_worker(_TASKS, _environment(server))
            race = _race(lab, servers, _work, round_seconds=5 * lab.scale.round_seconds)
        yield speed("no-op tasks of a Celery worker", race, None, at_least=0.8)


def _race(
    lab: Lab,
    servers: Mapping[str, ServerProcess],
    send: Callable[[ServerProcess, int], Round],
    round_seconds: float | None = None,
) -> Race:
    def measure(system: str, count: int) -> Round:
        return send(servers[system], count)

    return race_by_count(servers, measure, lab.scale, round_seconds=round_seconds)


def _add(server: ServerProcess, count: int) -> Round:
    before = server.ask("XLEN", "mystream")
    measured = run(server, f"-c 50 -n {count} XADD mystream * myfield {_VALUE}", count)
    added = server.ask("XLEN", "mystream") - before
    if added != count:
        raise WrongReply("XLEN", added)
    return measured


def _publish(subscribers: int, server: ServerProcess, count: int) -> Round:
    """Publish messages. The rate is that of the deliveries, and the CPU time is for one PUBLISH."""
    with ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        links = [stack.enter_context(server.connect()) for _ in range(subscribers)]
        for link in links:
            link.call("SUBSCRIBE", _CHANNEL)
        reading = pool.submit(_read, links, count)
        measured = run(server, f"-c 50 -n {count} PUBLISH {_CHANNEL} {_VALUE}", count)
        return measured | reading.result()


def _read(links: list[BenchConnection], messages: int) -> Round:
    """Time the deliveries, from the first until every subscriber has had every byte."""
    message_bytes = len(command("message", _CHANNEL, _VALUE))
    missing = {link.socket: messages * message_bytes for link in links}
    buffer = bytearray(1 << 20)
    cpu_before = time.thread_time()
    began = 0.0
    while missing:
        ready, _, _ = select.select(list(missing), [], [], PATIENCE_SECONDS)
        if not ready:
            raise BenchError("a subscriber did not get every message")
        if not began:
            began = time.perf_counter()
        for wire in ready:
            received = wire.recv_into(buffer)
            missing[wire] -= received
            if not received or missing[wire] < 0:
                raise BenchError("a subscriber was cut off, or got too much")
            if not missing[wire]:
                del missing[wire]
        if missing:
            time.sleep(_READ_PAUSE_SECONDS)
    seconds = time.perf_counter() - began
    return {
        "requestsPerSecond": len(links) * messages / seconds,
        "clientBusy": (time.thread_time() - cpu_before) / seconds,
    }


def _environment(server: ServerProcess) -> dict[str, str]:
    credentials = server.credentials()
    login = f"{':'.join(credentials)}@" if credentials else ""
    return os.environ | {"QUEUE_URL": f"redis://{login}127.0.0.1:{server.port}"}


def _work(server: ServerProcess, count: int) -> Round:
    count = min(count, _MOST_TASKS)
    sender = [sys.executable, "-m", _TASKS, str(count)]
    result = subprocess.run(sender, env=_environment(server), capture_output=True, text=True)
    if result.returncode:
        raise BenchError(f"Celery failed: {result.stderr[-500:]}")
    return {"requests": count, "requestsPerSecond": float(result.stdout)}
