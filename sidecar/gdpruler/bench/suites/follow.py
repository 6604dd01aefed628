"""How long the application must pause for the switch after `import --follow`.

The keys are of all six types. While they move in, a client writes, deletes and expires keys, and the
follower's connections to the source are cut once. The pause runs from the client's last write to the exit.
"""

import json
import random
import subprocess
import time
from collections.abc import Iterable, Iterator
from typing import Any

from gdpruler.bench.figures import Figure, figure
from gdpruler.bench.lab import Lab
from gdpruler.bench.load import BenchConnection, BenchError, command
from gdpruler.bench.releases import THIS_RELEASE
from gdpruler.bench.servers import EnforcerProcess, ServerProcess

# Of each hundred keys. Every collection begins with one item, and every stream with a group.
_KINDS = ["string"] * 79 + ["hash", "set", "list", "zset"] * 5 + ["stream"]
_VALUE = "x" * 100
_KEYS_PER_OWNER = 10
_WRITES_PER_TICK = 10
_TICK_SECONDS = 0.02
_PATIENCE_SECONDS = 1800
_FOLLOWING = "following: "
_MISSED = "may have been missed"
# As at a managed service.
_RIGHTS = "~* &* +@all -sync -psync -replconf -config -debug -monitor"
_READS: dict[str, tuple[str | int, ...]] = {
    "string": ("GET",),
    "hash": ("HGETALL",),
    "set": ("SMEMBERS",),
    "list": ("LRANGE", 0, -1),
    "zset": ("ZRANGE", 0, -1, "WITHSCORES"),
    "stream": ("XRANGE", "-", "+"),
}


def follow(lab: Lab) -> Iterator[Figure]:
    fewer = lab.scale.many_keys // 5
    for count in (fewer, lab.scale.many_keys):
        with lab.section() as section:
            source = section.redis()
            enforcer = section.enforcer("redis")
            pause, details = _move_in(source, enforcer, count)
            # Reading the larger store once more would add minutes.
            step = 1 if count == fewer else 19
            _require_equal(source, enforcer, range(0, count, step))
        yield figure(f"pause for the switch, {count:,} keys", [pause], "s", details, at_most=10)


def _key(number: int) -> str:
    return f"user{number // _KEYS_PER_OWNER}:{number}"


def _kind(number: int) -> str:
    return _KINDS[number % len(_KINDS)]


def _addition(number: int, stamp: int) -> bytes:
    key = _key(number)
    item = f"{stamp}{_VALUE}"
    requests: dict[str, tuple[str | int, ...]] = {
        "string": ("SET", key, item),
        "hash": ("HSET", key, stamp, item),
        "set": ("SADD", key, item),
        "list": ("RPUSH", key, item),
        "zset": ("ZADD", key, stamp, item),
        "stream": ("XADD", key, "*", "item", item),
    }
    return command(*requests[_kind(number)])


def _contents(count: int) -> Iterator[bytes]:
    for number in range(count):
        yield _addition(number, 0)
        if _kind(number) == "stream":
            yield command("XGROUP", "CREATE", _key(number), "workers", 0)
            yield command("XREADGROUP", "GROUP", "workers", "one", "STREAMS", _key(number), ">")
        if number % 3 == 0:
            yield command("EXPIRE", _key(number), 86_400)


def _change(count: int, chance: random.Random) -> bytes:
    number = chance.randrange(count)
    draw = chance.random()
    if draw < 0.1:
        return command("DEL", _key(number))
    if draw < 0.2:
        return command("PEXPIRE", _key(number), chance.randint(1, 500))
    return _addition(number, chance.randrange(10**6))


def _send(link: BenchConnection, requests: Iterable[bytes]) -> None:
    for _ in link.pipeline(requests):
        pass


def _move_in(source: ServerProcess, enforcer: EnforcerProcess, count: int) -> tuple[float, dict[str, float]]:
    """Return the pause in seconds, and details."""
    urls = [
        *("--from", f"redis://mover:mover@127.0.0.1:{source.port}"),
        *("--url", enforcer.controller_url()),
    ]
    arguments = [*THIS_RELEASE.command, "import", "--follow", "--json", *urls]
    follower = ServerProcess(source.folder / "follower", arguments, ready="")
    follower.folder.mkdir()
    output = follower.folder / "output"
    chance = random.Random(count)

    def write_until(words: str, after: str = "") -> float:
        began = time.monotonic()
        while words not in (output.read_text().partition(after)[2] if after else output.read_text()):
            if follower.process.poll() is not None or time.monotonic() > began + _PATIENCE_SECONDS:
                raise BenchError(f"the follower did not catch up: {output.read_text()[-1000:]}")
            _send(link, (_change(count, chance) for _ in range(_WRITES_PER_TICK)))
            time.sleep(_TICK_SECONDS)
        return time.monotonic() - began

    with source.connect() as link:
        _send(link, _contents(count))
        link.call("ACL", "SETUSER", "mover", "on", ">mover", *_RIGHTS.split())
        follower.start()
        try:
            details = {"copySeconds": write_until(_FOLLOWING)}
            link.call("CLIENT", "KILL", "USER", "mover")
            details["secondsAfterCut"] = write_until(_FOLLOWING, after=_MISSED)
            details["followerPeakMiB"] = follower.resident_bytes("VmHWM") >> 20
            stopped = time.monotonic()
            follower.process.terminate()
            status = follower.process.wait(_PATIENCE_SECONDS)
            pause = time.monotonic() - stopped
        except subprocess.TimeoutExpired:
            raise BenchError("the follower did not finish") from None
        finally:
            follower.stop()
    said = output.read_text()
    if status:
        raise BenchError(f"the follower found the sides unequal: {said[-1000:]}")
    return pause, details | {"equalKeys": json.loads(said[said.rindex("\n{") :])["equal"]}


def _read_all(server: ServerProcess, numbers: range) -> Iterator[Any]:
    """Yield each key's value and deadline, and at last the number of keys."""

    def requests() -> Iterator[bytes]:
        for number in numbers:
            name, *arguments = _READS[_kind(number)]
            yield command(name, _key(number), *arguments)
            yield command("PEXPIRETIME", _key(number))

    with server.connect() as link:
        replies = link.pipeline(requests())
        for number, value, deadline in zip(numbers, replies, replies, strict=True):
            yield sorted(value) if _kind(number) in ("hash", "set") else value, deadline
        # Redis's DBSIZE counts expired keys until it gets round to them.
        yield len(link.call("KEYS", "*"))


def _require_equal(source: ServerProcess, enforcer: EnforcerProcess, numbers: range) -> None:
    """Check the follower's verdict with none of its code."""
    for wanted, found in zip(_read_all(source, numbers), _read_all(enforcer, numbers), strict=True):
        if wanted != found:
            raise BenchError("the follower exited with 0, but the sides differ")
