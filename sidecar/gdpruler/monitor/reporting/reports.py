"""The record of processing (Art. 30), from the live policy, and the breach report (Art. 33), from the log."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from gdpruler.attestation.expectations import Expectations, protection_of
from gdpruler.audit.entries import LogEntry, Search
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.reporting.status import Census
from gdpruler.policy.facts import OWNER
from gdpruler.policy.names import check_name
from gdpruler.policy.times import format_time
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.models import DataPolicy

REPORT_FORMAT = 1
_USAGE = "expected GDPR.REPORT PROCESSING, or GDPR.REPORT BREACH entity [SINCE time] [UNTIL time]"


def _activity(policy: DataPolicy, records: int) -> dict[str, Any]:
    spec = policy.spec
    return {
        "name": policy.metadata.name,
        "keys": list(spec.keys),
        "ownerFrom": spec.owner.from_,
        "purposes": list(spec.purposes),
        "consentRequired": list(spec.consent_required),
        "legalBasis": spec.legal_basis,
        "origin": spec.origin,
        "recipients": list(spec.share),
        "writers": list(spec.writers),
        "retention": spec.retention if parse_duration(spec.retention or "0") else None,
        "alwaysEncrypted": bool(spec.encryption),
        "alwaysMonitored": bool(spec.monitor),
        "mode": spec.mode,
        "rules": list(spec.rules),
        "records": records,
    }


@dataclass(slots=True)
class _Exposure:
    first: int
    last: int = 0
    reads: int = 0
    keys: set[bytes] = field(default_factory=set)
    policies: set[str] = field(default_factory=set)

    def add(self, entry: LogEntry) -> None:
        self.last = entry.time
        self.reads += 1
        self.keys.add(entry.key)
        self.policies.add(entry.context.policy)

    def describe(self, owner: str | None) -> dict[str, Any]:
        return {
            "owner": owner,
            "reads": self.reads,
            "records": len(self.keys),
            "policies": sorted(self.policies - {""}),
            "first": format_time(self.first),
            "last": format_time(self.last),
        }


class Reports:
    def __init__(
        self,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        log: LogSearch,
        census: Census,
    ) -> None:
        self.is_attested: Callable[[], bool] = lambda: False
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._log = log
        self._census = census

    def protection(self) -> dict[str, Any]:
        """What is in force, which under `gdpruler up` is less than the manifest asks for."""
        spec, attested = self._configuration.spec, self.is_attested()
        return {
            "level": protection_of(spec.confidential.tee, Expectations.of(spec.confidential, None))
            if attested
            else "none",
            "tee": spec.confidential.tee if attested else None,
            "keyCustody": spec.keys.custody if attested else "File",
            "encryption": "AES-256-GCM",
            "logDurability": spec.audit.durability,
            "logRetention": spec.audit.retention if parse_duration(spec.audit.retention) else None,
        }

    async def processing(self, session: Session) -> dict[str, Any]:
        bundle = self._configuration.bundle
        self._authorizer.permit_overseer(session.caller, "report")
        self._recorder.require_writable()
        status = await self._census.counts()
        records = Counter[str | None](status["byPolicy"])
        report = self._heading("processing") | {
            "profile": bundle.store.spec.profile,
            "controllers": [
                {
                    "name": c.metadata.name,
                    "purposes": list(c.spec.purposes),
                    "actForOwners": c.spec.act_for_owners,
                }
                for c in bundle.controllers
            ],
            "processors": [
                {"name": p.metadata.name, "purposes": list(p.spec.purposes)} for p in bundle.processors
            ],
            "regulators": [regulator.metadata.name for regulator in bundle.regulators],
            "activities": [_activity(policy, records[policy.metadata.name]) for policy in bundle.policies],
            "owners": status["owners"],
            **({"ownersEstimated": True} if status.get("ownersEstimated") else {}),
            "records": status["records"],
            "unattributed": status["unattributed"],
            "withoutPolicy": records[None],
            "security": self.protection(),
        }
        self._recorder.note(session.caller, "report", details={"report": "processing"})
        await self._recorder.logged()
        return report

    async def breach(
        self, session: Session, entity: str, since: str | None = None, until: str | None = None
    ) -> dict[str, Any]:
        """The entity need not exist any more: removing it is the first thing to do after a breach."""
        self._authorizer.permit_overseer(session.caller, "report")
        identity = self._configuration.directory.by_name.get(check_name(entity))
        start, end = self._log.window(since, until)
        owner = identity.owner if identity else None  # the log knows a DataOwner by pseudonym, not by name
        faults: list[IntegrityError] = []
        search = Search(entity="" if owner else entity, since=start, until=end, on_fault=faults.append)
        exposures: dict[bytes, _Exposure] = {}
        denied = 0
        async for page in self._log.entries(session, search, owner=owner, operation="report"):
            for entry in page:
                if owner and (entry.context.role, entry.context.actor) != (OWNER, entry.owner):
                    continue
                denied += not entry.context.allowed
                if entry.context.reads:
                    if entry.owner not in exposures:
                        exposures[entry.owner] = _Exposure(entry.time)
                    exposures[entry.owner].add(entry)
        caveats = (
            []
            if identity
            else [f"no entity is named {entity} now: check the spelling, unless it was removed"]
        )
        caveats += (f"the log is damaged, so reads may be missing: {fault}" for fault in faults)
        caveats += await self._blind_spots(session, start, end)
        names = self._log.names(owner=owner)
        await names.look_up(set(exposures), with_keys=False)
        owners = [exposure.describe(names.owner(pseudonym)) for pseudonym, exposure in exposures.items()]
        return self._heading("breach") | {
            "entity": entity,
            "since": None if start is None else format_time(max(start, 0)),
            "until": None if end is None else format_time(max(end, 0)),
            "reads": sum(row["reads"] for row in owners),
            "records": sum(row["records"] for row in owners),
            "denied": denied,
            "owners": sorted(owners, key=lambda row: row["owner"] or ""),
            "caveats": caveats,
        }

    async def run(self, session: Session, arguments: Sequence[bytes]) -> dict[str, Any]:
        """GDPR.REPORT, given the arguments after its name."""
        kind, *rest = (argument.decode(errors="replace") for argument in arguments)
        if kind.upper() == "PROCESSING" and not rest:
            return await self.processing(session)
        options = {name.upper(): value for name, value in zip(rest[1::2], rest[2::2], strict=False)}
        if (
            kind.upper() != "BREACH"
            or len(rest) != 1 + 2 * len(options)
            or options.keys() - {"SINCE", "UNTIL"}
        ):
            raise CommandError(_USAGE)
        return await self.breach(session, rest[0], options.get("SINCE"), options.get("UNTIL"))

    def _heading(self, report: str) -> dict[str, Any]:
        return {
            "format": REPORT_FORMAT,
            "report": report,
            "store": self._configuration.bundle.store.metadata.name,
            "time": format_time(self._recorder.clock.now()),
            "policyDigest": self._configuration.directory.digest,
        }

    async def _blind_spots(self, session: Session, since: int | None, until: int | None) -> list[str]:
        """Why an intact log may still lack some reads."""
        spots = []
        if optional := [
            policy.metadata.name for policy in self._configuration.bundle.policies if not policy.spec.monitor
        ]:
            spots.append(
                f"owners can turn logging off under {', '.join(optional)}; such reads are not counted"
            )
        if (await self._census.store_status(session))["log"].get("retiredSegments"):
            retention = self._configuration.spec.audit.retention
            spots.append(f"entries older than the log's retention, {retention}, are gone")
        # A gap is logged when it ends, which may be after the window.
        async for page in self._log.search(Search(entity="", since=since, on_fault=lambda _: None)):
            for entry in page:
                if (entry.context.role, entry.context.operation) == ("system", "gap"):
                    began = (entry.context.details or {}).get("since") or 0
                    if until is None or began <= until:
                        spots.append(
                            f"the log has a gap between {format_time(began)} and {format_time(entry.time)}"
                        )
        return spots
