"""The start of an import or export. The data itself moves by ordinary commands."""

from typing import Any

from gdpruler.errors import CommandError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.core import Core
from gdpruler.monitor.requests import ALLOWED
from gdpruler.policy import rules

_OPERATIONS = {b"plan": "plan_import", b"import": "import", b"export": "export_all"}


async def announce(core: Core, session: Session, step: bytes) -> dict[str, Any]:
    """Logged even where no record is monitored, and on disk before any is copied."""
    operation, caller = _OPERATIONS.get(step.lower()), session.caller
    if operation is None:
        raise CommandError("expected PLAN, IMPORT or EXPORT")
    core.permit(caller, rules.ADMINISTER, operation)
    core.require_serving()
    core.require_log()
    core.note(caller, operation, ALLOWED)
    await core.log.flush()
    return {
        "store": core.store.sealer.keyring.store,
        "purposes": sorted(caller.requester.declared),
        "patterns": sorted(core.table.policies.layout),
        "records": len(core.table),
        "maxValueBytes": core.value_limit,
    }
