"""The record of processing (Art. 30), from the live policy, and the breach report (Art. 33), from the log."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

from gdpruler.attestation.expectations import Expectations, protection_of
from gdpruler.audit.entries import Search
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.blind_spots import RETIRED
from gdpruler.monitor.reporting.impact import Impact
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.reporting.status import StatusSource
from gdpruler.policy.names import check_name
from gdpruler.policy.times import format_time
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.declarations import Contacts
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.models import DataPolicy

REPORT_FORMAT = 1
_USAGE = "expected GDPR.REPORT PROCESSING, or GDPR.REPORT BREACH entity [SINCE time] [UNTIL time]"


def _limit(retention: str | None) -> str | None:
    return retention if parse_duration(retention or "0") else None


def _activity(policy: DataPolicy, records: int) -> dict[str, Any]:
    spec, items, hold = policy.spec, policy.spec.items, policy.spec.hold
    return {
        "name": policy.metadata.name,
        "keys": list(spec.keys),
        "ownerFrom": spec.owner.from_,
        "ownerFormat": spec.owner.format,
        "items": items
        and {
            "ownerFrom": items.owner and items.owner.from_,
            "ownerFormat": items.owner and items.owner.format,
            "retention": _limit(items.retention),
        },
        "hold": hold and {"purposes": list(hold.purposes), "reason": hold.reason},
        "purposes": list(spec.purposes),
        "consentRequired": list(spec.consent_required),
        "legalBasis": spec.legal_basis,
        "origin": spec.origin,
        "recipients": list(spec.share),
        "writers": list(spec.writers),
        "retention": _limit(spec.retention),
        "alwaysEncrypted": bool(spec.encryption),
        "alwaysMonitored": bool(spec.monitor),
        "mode": spec.mode,
        "rules": list(spec.rules),
        "records": records,
        **_declared(policy),
    }


def _declared(policy: DataPolicy) -> dict[str, Any]:
    return policy.spec.model_dump(mode="json", include={"data_subjects", "data_categories", "transfers"})


def _contacts(bundle: Bundle) -> dict[str, Any]:
    return (bundle.store.spec.contacts or Contacts()).model_dump()


def declared_for(bundle: Bundle, policies: Collection[str | None]) -> dict[str, Any]:
    """What Art. 15 gives a person beside their data, for the DataPolicies that it is under."""
    declared = [_declared(policy) for policy in bundle.policies if policy.metadata.name in policies]
    transfers = {tuple(each.values()): each for policy in declared for each in policy["transfers"]}
    return {
        "contacts": _contacts(bundle),
        "dataCategories": sorted({each for policy in declared for each in policy["dataCategories"]}),
        "transfers": list(transfers.values()),
    }


class Reports:
    def __init__(
        self,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        log: LogSearch,
        census: StatusSource,
    ) -> None:
        self.is_attested: Callable[[], bool] = lambda: False
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._log = log
        self._census = census

    def use_attestation(self, is_attested: Callable[[], bool]) -> None:
        """Say how to find out whether the enforcer has been attested. Until then, it counts as not."""
        self.is_attested = is_attested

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
            "logRetention": _limit(spec.audit.retention),
        }

    def contacts(self) -> dict[str, Any]:
        return _contacts(self._configuration.bundle)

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
                    "contact": c.spec.contact,
                }
                for c in bundle.controllers
            ],
            "processors": [
                {"name": p.metadata.name, "purposes": list(p.spec.purposes), "contact": p.spec.contact}
                for p in bundle.processors
            ],
            "regulators": [regulator.metadata.name for regulator in bundle.regulators],
            "officers": [officer.metadata.name for officer in bundle.officers],
            "contacts": _contacts(bundle),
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
        faults: list[IntegrityError] = []
        search, impact = Search(entity=entity, since=start, until=end, on_fault=faults.append), Impact()
        async for page in self._log.entries(session, search, operation="report", report="breach"):
            for entry in page:
                impact.add(entry)
        caveats = (
            []
            if identity
            else [f"no entity is named {entity} now: check the spelling, unless it was removed"]
        )
        caveats += (f"the log is damaged, so requests may be missing: {fault}" for fault in faults)
        caveats += await self._blind_spots(start, end) + impact.caveats()
        names = self._log.names(owner=identity.owner if identity else None)
        await names.look_up(set(impact.by_owner), with_keys=False)
        return self._heading("breach") | {
            "entity": entity,
            "since": None if start is None else format_time(max(start, 0)),
            "until": None if end is None else format_time(max(end, 0)),
            **impact.describe(names.owner),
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

    async def _blind_spots(self, since: int | None, until: int | None) -> list[str]:
        """Why an intact log may still lack some requests."""
        spots = []
        if optional := [
            policy.metadata.name for policy in self._configuration.bundle.policies if not policy.spec.monitor
        ]:
            spots.append(
                f"owners can turn logging off under {', '.join(optional)}; such requests are not counted"
            )
        for began, ended, reason in await self._log.losses.periods():
            if reason == RETIRED:
                retention = self._configuration.spec.audit.retention
                spots.append(f"entries older than the log's retention, {retention}, are gone")
            elif (
                began is not None
                and ended is not None
                and (since or 0) <= ended
                and began <= (until or began)
            ):
                spots.append(f"the log has a gap between {format_time(began)} and {format_time(ended)}")
        return spots
