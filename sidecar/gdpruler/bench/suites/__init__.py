"""The suites by name, in the order of a whole run. Each asks its lab for servers, so any can run alone."""

from gdpruler.bench.suites import (
    collections,
    consent,
    exports,
    follow,
    footprint,
    history,
    items,
    messaging,
    metadata,
    pauses,
    recovery,
    rights,
    soak,
    throughput,
    values,
)
from gdpruler.bench.suites import redis_benchmark as commands
from gdpruler.bench.ycsb import READ_SHARE

SUITES = {
    "redis-benchmark": commands.unpipelined,
    "pipelined": commands.pipelined,
    "distant": commands.distant,
    "overflow": commands.overflow,
    "ycsb": throughput.ycsb,
    "collections": collections.collections,
    "start": recovery.start,
    "promotion": recovery.promotion,
    "memory": footprint.memory,
    "messaging": messaging.messaging,
    "variants": throughput.variants,
    "gdprbench": metadata.gdprbench,
    "getm": metadata.getm,
    "log": footprint.log,
    "storage": footprint.storage,
    "rights": rights.rights,
    "item-speed": items.speed,
    "item-memory": items.memory,
    "item-erasure": items.erasure,
    "pauses": pauses.pauses,
    "value-owner": values.owner_in_value,
    "search": values.search,
    "exports": exports.exports,
    "follow": follow.follow,
    "consent-import": consent.consent_import,
    "history": history.history,
    "soak": soak.soak,
}
# The soak takes half an hour, and runs only when it is named.
FULL_SUITES = tuple(name for name in SUITES if name != "soak")
COMMAND_SUITES = ("redis-benchmark", "pipelined", "distant", "overflow")
NEED_REDIS_BENCHMARK = (*COMMAND_SUITES, "item-speed", "messaging")
# These need no Redis as their baseline.
ON_ANY_ENGINE = ("ycsb", "variants", "gdprbench")
# A short run has these at their full size, and so can judge them.
SHARE_SUITES = (*COMMAND_SUITES, "ycsb")
SHORT_SUITES = (*SHARE_SUITES, "collections", "start", "promotion", "memory")
QUICK_SUITES = ("ycsb", "variants", "gdprbench", "getm", "storage")
# What `--against` runs unless suites are named: those with a target for a comparison.
COMPARISON_SUITES = ("redis-benchmark", "pipelined", "overflow", "ycsb", "messaging", "item-speed", "pauses")
# The suites that can measure another release, each with the loads that `--only` chooses from.
LOADS = {
    **dict.fromkeys(COMMAND_SUITES, tuple(commands.COMMANDS)),
    "ycsb": tuple(READ_SHARE),
    "messaging": messaging.COMMANDS,
    "item-speed": tuple(items.COMMANDS),
    "pauses": tuple(pauses.EVENTS),
}
