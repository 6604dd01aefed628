"""Logs the start of an import or export. The data itself moves by ordinary commands."""

from typing import Any

from gdpruler.errors import CommandError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.health import Health
from gdpruler.monitor.recorder import Recorder
from gdpruler.policy import rules
from gdpruler.policy.policies import Policies
from gdpruler.storage.store import Store

_OPERATIONS = {
    b"plan": "plan_import",
    b"import": "import",
    b"export": "export_all",
    b"import include-erased": "import",
}


async def announce(
    store: Store,
    health: Health,
    configuration: Configuration,
    authorizer: Authorizer,
    recorder: Recorder,
    session: Session,
    words: list[bytes],
) -> dict[str, Any]:
    """Log a step of a transfer, and return what the tool needs to know of the store.

    The step is logged even where no record is monitored, and is on disk before any record is copied.
    """
    step = b" ".join(words).lower()
    operation = _OPERATIONS.get(step)
    caller = session.caller
    if operation is None:
        raise CommandError("expected PLAN, IMPORT, IMPORT INCLUDE-ERASED or EXPORT")
    authorizer.permit(caller, rules.ADMINISTER, operation)
    health.require_serving()
    recorder.require_room()
    recorder.note(caller, operation, details={"includeErased": True} if words[1:] else None)
    session.honour_erasures(step == b"import")
    await recorder.log.flush()
    await store.catalog.indexed()
    patterns = _key_patterns(store.catalog.policies)
    return {
        "store": store.keyring.store,
        "purposes": sorted(caller.requester.declared),
        "patterns": sorted({each["pattern"] for each in patterns}),
        "keyPatterns": patterns,
        "records": store.catalog.record_count,
        "maxValueBytes": configuration.value_limit,
    }


def _key_patterns(policies: Policies) -> list[dict[str, Any]]:
    return [
        {
            "pattern": pattern.text,
            "format": pattern.format,
            "ownerField": policy.owner.field or None,
            "itemOwners": policy.item_owner is not None,
        }
        for policy in policies.by_name.values()
        for pattern in policy.patterns
    ]
