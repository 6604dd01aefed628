"""The enforcer's state, for probes, metrics and the operator. It holds no personal data."""

from typing import Any

from gdpruler import __version__
from gdpruler.monitor.core import Core
from gdpruler.monitor.maintenance.keys import Keys
from gdpruler.monitor.maintenance.recovery import Upkeep


def status_of(core: Core, upkeep: Upkeep, keys: Keys) -> dict[str, Any]:
    table = core.table
    return {
        "version": __version__,
        "store": core.store.sealer.keyring.store,
        "ready": not core.outages,
        "reason": next(iter(core.outages.values()), None),
        "engineAvailable": core.store.engine.available,
        "policyDigest": core.directory.digest,
        "policyIsStale": core.policy_is_stale,
        "records": len(table),
        "owners": len(table.subjects) - len(table.writers),
        "unattributed": sum(subject.size for subject in table.writers),
        "damaged": len(table.damaged),
        "sweeping": table.swept != table.upheavals,
        "expired": core.expired,
        "allowed": core.allowed,
        "denied": dict(core.denied),
        "wouldDeny": dict(core.would_deny),
        "generations": {str(generation): count for generation, count in sorted(keys.usage().items())},
        "restored": upkeep.restored,
        "purgePending": upkeep.purge_is_pending,
        "clockSkewSeconds": round(core.clock.skew / 1e6, 1),
        "clockDoubted": bool(core.clock.doubted_for),
        "ledger": {"entries": core.ledger.head[0], "writable": not core.ledger.failing},
        "durability": core.spec.audit.durability,
        "log": core.log.status(),
    }
