"""The commands that give copied hash fields their lifetimes, and which servers know them."""

from collections import defaultdict
from collections.abc import Iterator

from redis import exceptions

from gdpruler import limits
from gdpruler.transfer.endpoints import Request

_FIRST_REDIS = (7, 4)
_COMMANDS = ("hsetex", "hpexpireat", "hpersist")


def may_have_lifetimes(server: dict[str, str]) -> bool:
    """Return whether a server is worth asking for its fields' lifetimes, given its `INFO server`."""
    numbers = server.get("redis_version", "").split(".")[:2]
    # Servers other than Redis name themselves beside the version of Redis that they once matched.
    names = [
        name for name in server if name.endswith("_version") and name not in ("redis_version", "gcc_version")
    ]
    if names or not all(number.isdigit() for number in numbers):
        return True
    return tuple(map(int, numbers)) >= _FIRST_REDIS


def is_unknown_command(reply: object) -> bool:
    return isinstance(reply, exceptions.ResponseError) and str(reply).lower().startswith("unknown command")


def without_arguments(error: Exception) -> Exception:
    """Return a target's refusal. Where it lacks lifetimes, its own words would repeat a key's data."""
    opening = str(error).lower().partition(",")[0]
    if is_unknown_command(error) and any(command in opening for command in _COMMANDS):
        return exceptions.ResponseError("the target has no lifetimes for hash fields: upgrade it")
    return error


def expiry_requests(key: bytes, lifetimes: dict[bytes, int]) -> Iterator[Request]:
    """Yield a request for each instant at which some of the fields end."""
    by_end = defaultdict(list)
    for name, expires_at in lifetimes.items():
        by_end[expires_at].append(name)
    for expires_at, names in by_end.items():
        yield "HPEXPIREAT", key, expires_at, "FIELDS", len(names), *names


def hash_writes(key: bytes, words: list[bytes], lifetimes: dict[bytes, int]) -> list[Request]:
    """Return the requests that write fields and values into a store, for one transaction.

    The first writes them all, since any one may name the owner. It also needs every right that the others
    need, so a refusal leaves no field without its lifetime. A single field takes a single request.
    """
    names = words[::2]
    ends = {lifetimes.get(name, 0) for name in names}
    if ends == {0}:
        return [("HSET", key, *words)]
    if len(ends) == 1:
        return [("HSETEX", key, "PXAT", ends.pop(), "FIELDS", len(names), *words)]
    requests: list[Request] = [
        ("HSETEX", key, "PXAT", limits.LAST_FIELD_EXPIRY_MS, "FIELDS", len(names), *words)
    ]
    if lasting := [name for name in names if name not in lifetimes]:
        requests.append(("HPERSIST", key, "FIELDS", len(lasting), *lasting))
    requests += expiry_requests(key, {name: lifetimes[name] for name in names if name in lifetimes})
    return requests
