"""INFO, CONFIG and the other commands about the server. They describe the enforcer, not the engine."""

from __future__ import annotations

import os
import resource
import time

from gdpruler import __version__, limits
from gdpruler.commands.arguments import syntax_error
from gdpruler.commands.sampling import matcher
from gdpruler.commands.subcommands import Subcommands
from gdpruler.datatypes.replies import OK, Reply, Verbatim
from gdpruler.errors import CommandError
from gdpruler.monitor.monitor import Scope, Session
from gdpruler.policy.facts import CONTROLLER, OFFICER, REGULATOR
from gdpruler.resp.client import Answer, Client, Later, ServerState
from gdpruler.resp.handshake import REDIS_VERSION

_EVENTS = "notify-keyspace-events"
_CONFIG = Subcommands(
    "resetstat rewrite", get=(1, None, "<pattern> [<pattern> ...]"), set=(2, None, f"{_EVENTS} <flags>")
)

Section = dict[str, object]


def _info(client: Client, arguments: list[bytes]) -> Reply:
    wanted = {argument.lower().decode(errors="replace") for argument in arguments[1:]}
    wants_all = not wanted or not wanted.isdisjoint({"all", "default", "everything"})
    texts = [
        f"# {title}\r\n" + "".join(f"{name}:{value}\r\n" for name, value in fields.items())
        for title, fields in _sections(client.server, client.signed_in).items()
        if wants_all or title.lower() in wanted
    ]
    return Verbatim("\r\n".join(texts))


def _sections(server: ServerState, session: Session) -> dict[str, Section]:
    usage = resource.getrusage(resource.RUSAGE_SELF)
    counts = server.status.request_counts()
    sections: dict[str, Section] = {
        "Server": _server_section(server),
        "Clients": _clients_section(server),
        "Memory": _memory_section(peak_bytes=usage.ru_maxrss * 1024),
        "Persistence": {"loading": int(server.status.is_starting())},
        "Stats": {
            "total_commands_processed": counts.decided,
            "evicted_keys": 0,
            "pubsub_patterns": server.subscriptions.count(Scope.PATTERN),
        },
        "Replication": {"role": server.role.replace("replica", "slave"), "connected_slaves": server.replicas},
        "CPU": {"used_cpu_sys": f"{usage.ru_stime:.6f}", "used_cpu_user": f"{usage.ru_utime:.6f}"},
        "Cluster": {"cluster_enabled": int(server.node is not None)},
        "Keyspace": {},
    }
    # These count records that the caller may not read, so they are for those who may see all metadata.
    if session.role in (CONTROLLER, OFFICER, REGULATOR) and session.owner is None:
        sections["Keyspace"] = _keyspace_section(server)
        sections["Stats"] |= {
            "expired_keys": counts.expired,
            "evicted_keys": counts.evicted,
            "pubsub_channels": server.subscriptions.count(Scope.CHANNEL),
        }
        sections["Gdpr"] = {"unattributed_records": server.status.of_enforcer()["unattributed"]}
    return sections


def _server_section(server: ServerState) -> Section:
    uptime_seconds = int(time.monotonic() - server.started_at)
    return {
        "redis_version": REDIS_VERSION,
        "gdpruler_version": __version__,
        "redis_mode": server.mode,
        "arch_bits": 64,
        "process_id": os.getpid(),
        "tcp_port": server.port,
        "uptime_in_seconds": uptime_seconds,
        "uptime_in_days": uptime_seconds // 86400,
    }


def _clients_section(server: ServerState) -> Section:
    return {
        "connected_clients": len(server.clients),
        "maxclients": server.status.max_connections(),
        "blocked_clients": sum(client.is_blocked for client in server.clients),
        "tracking_clients": server.subscriptions.tracker_count(),
    }


def _memory_section(peak_bytes: int) -> Section:
    used_bytes = _resident_bytes() or peak_bytes
    sizes = {
        "used_memory": used_bytes,
        "used_memory_rss": used_bytes,
        "used_memory_peak": max(used_bytes, peak_bytes),
        "maxmemory": 0,
    }
    section: Section = {}
    for name, size in sizes.items():
        section[name] = size
        section[f"{name}_human"] = f"{size / 2**20:.2f}M"
    section["maxmemory_policy"] = "noeviction"
    return section


def _keyspace_section(server: ServerState) -> Section:
    section: Section = {}
    for db, count in enumerate(server.status.key_counts()):
        if count:
            expiring, mean_ttl_ms = server.status.ttl_counts(db)
            section[f"db{db}"] = f"keys={count},expires={expiring},avg_ttl={mean_ttl_ms}"
    return section


def _resident_bytes() -> int:
    """Return the process's resident memory, or 0 where the system does not tell."""
    try:
        with open("/proc/self/statm") as statm:
            return int(statm.read().split()[1]) * resource.getpagesize()
    except OSError:
        return 0


def _config(client: Client, arguments: list[bytes]) -> Reply:
    name, rest = _CONFIG.parse(arguments)
    if name == "help":
        return _CONFIG.help(arguments)
    if name == "set":
        return _set_config(client, rest)
    patterns = [matcher(pattern.lower()) for pattern in arguments[2:]]
    return {
        name: str(value)
        for name, value in _settings(client.server).items()
        if any(matches(name.encode()) for matches in patterns)
    }


def _set_config(client: Client, words: list[bytes]) -> Reply:
    if len(words) != 2 or words[0].lower() != _EVENTS.encode():
        raise CommandError(f"CONFIG SET takes only {_EVENTS}: the other settings are in the CompliantStore")
    client.server.subscriptions.set_event_flags(client.caller(), words[1].decode("latin-1"))
    return OK


def _settings(server: ServerState) -> dict[str, object]:
    return {
        "databases": limits.DATABASES,
        "maxclients": server.status.max_connections(),
        "proto-max-bulk-len": server.commands.value_limit(),
        "maxmemory": 0,
        "maxmemory-policy": "noeviction",
        "timeout": 0,
        _EVENTS: server.subscriptions.event_flags(),
        # The enforcer keeps no such files itself. redis-benchmark asks for them.
        "save": "",
        "appendonly": "no",
    }


def _flush(client: Client, arguments: list[bytes]) -> Later:
    if [option.lower() for option in arguments[1:]] not in ([], [b"sync"], [b"async"]):
        raise syntax_error()
    databases = [client.db] if arguments[0].lower() == b"flushdb" else list(range(limits.DATABASES))

    async def flush() -> Reply:
        await client.server.commands.flush(client.signed_in, databases)
        return OK

    return Later(flush())


ANSWERS: dict[str, Answer] = {
    "info": _info,
    "config": _config,
    "flushdb": _flush,
    "flushall": _flush,
}
